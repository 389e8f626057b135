import copy
import dataclasses
import io
import json
import pickle
import subprocess
import sys
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import jaxbeta as jb
from tests.storage import make_version1, make_version2, make_version2_additions

READINGS = {
    "version1": make_version1.readings,
    "version2": make_version2.readings,
    "version2_additions": make_version2_additions.readings,
}
FILES = sorted(Path(__file__).parent.glob("version*/*.pickle"))


def is_slow(path):
    """The main suite takes most of version 1, and of version 2 the formulas and the sandwich."""
    if path.parent.name == "version1":
        return path.stem in ("distributions", "fit_counts", "fit_intervals", "regression_cubic")
    quick = ("regression_scope", "regression_names", "regression_dot", "regression_clustered")
    return path.stem not in quick


def each_of(paths, is_slow=lambda path: False):
    marked = [pytest.param(path, marks=[pytest.mark.slow] * is_slow(path)) for path in paths]
    return pytest.mark.parametrize("path", marked, ids=lambda p: f"{p.parent.name}-{p.stem}")


def names_in(data):
    found = set()

    class Reader(pickle.Unpickler):
        def find_class(self, module, name):
            found.add(f"{module}.{name}")
            return super().find_class(module, name)

    Reader(io.BytesIO(data)).load()
    return found


# Earlier releases had two figures of the cubic regression wrong. These find their true values.
def check_profiles(fit, intervals):
    frame = make_version1.columns(np.random.default_rng(0))
    for name in ("gamma", "delta"):
        for end in set(intervals[name]) - {fit.params[name]}:
            held = jb.regress(fit.formula, frame, link="probit", fixed={name: end}, prior=None)
            excess = 2 * (fit.log_likelihood - held.log_likelihood) - stats.chi2.ppf(0.95, 1)
            assert abs(excess) < 0.01


def check_sandwich(fit, cov):
    """By differences of the rows' log-densities, in all that is not on an edge."""
    y = make_version1.columns(np.random.default_rng(0))["y"]
    values = np.array(list(fit.params.values()))
    is_free = ~np.isin(values, (0, 1))
    steps = 2e-6 * np.eye(len(values))[is_free]

    def terms(at):
        moved = dataclasses.replace(fit, params=dict(zip(fit.params, at, strict=True)))
        return np.asarray(moved.predict(kind="distribution").log_prob(y))

    def differences(function, at):
        return np.array([function(at + step) - function(at - step) for step in steps]) / 4e-6

    hessian = differences(lambda at: differences(terms, at).sum(axis=1), values)
    moves = np.linalg.solve(hessian, differences(terms, values))
    cov = cov[np.ix_(is_free, is_free)]
    known = ~np.isnan(cov)
    assert known.sum() >= 25
    assert_allclose(cov[known], (moves @ moves.T)[known], rtol=1e-3)


@each_of(FILES, is_slow)
def test_a_stored_object_gives_what_it_gave_and_can_be_stored_again(path):
    stored = pickle.loads(path.read_bytes())
    again = pickle.loads(pickle.dumps(stored))
    assert type(again) is type(stored)
    found = READINGS[path.parent.name](path.stem, again)
    for name, true in json.loads(path.with_suffix(".json").read_text()).items():
        if (path.stem, name) == ("regression_cubic", "confint"):
            check_profiles(again, dict(zip(again.params, found[name], strict=True)))
            true = [*true[:-2], *found[name][-2:]]
        if (path.parent.name, path.stem, name) == ("version2", "regression_cubic", "sandwich"):
            check_sandwich(again, found[name])
        else:
            assert_allclose(np.asarray(found[name], float), true, rtol=1e-5, err_msg=name)
    if hasattr(stored, "plot") and not path.stem.endswith("batch"):
        assert stored.plot().axes
        plt.close("all")
        assert stored.summary() == again.summary()


@each_of(FILES)
def test_a_pickle_names_nothing_private(path):
    names = names_in(pickle.dumps(pickle.loads(path.read_bytes())))
    assert {name for name in names if name.startswith("jax")} == {"jaxbeta.restore"}


def test_no_module_has_a_name_that_earlier_pickles_need():
    stand_ins = [n for n, m in sys.modules.items() if n.startswith("jaxbeta.") and not m.__spec__]
    places = [Path(jb.__file__).parents[1].joinpath(*name.split(".")) for name in stand_ins]
    assert places and not [p for p in places if p.exists() or p.with_suffix(".py").exists()]


def test_a_distribution_keeps_its_shape_and_its_checks():
    mapped = jax.vmap(lambda alpha: jb.Rescaled(jb.QBeta(alpha, 3.0, 0.4), 0, 9))(np.arange(1.0, 4))
    failed = jb.Beta(np.array([np.nan, 2]), 3, validate_args=False)
    for one in (mapped, failed, jb.Rescaled(jb.Beta(2, 3).expand((2,)), 0, 9, validate_args=True)):
        again = pickle.loads(pickle.dumps(one))
        assert jax.tree.structure(again) == jax.tree.structure(one)
        assert again._validate_args == one._validate_args
        assert_array_equal(again.log_prob(0.5), one.log_prob(0.5), strict=True)


def test_a_distribution_keeps_leaves_that_are_not_arrays():
    shapes = jax.eval_shape(lambda: jb.Rescaled(jb.Beta(np.ones(2), 3.0), 0.0, 2.0))
    again = pickle.loads(pickle.dumps(shapes))
    assert jax.tree.flatten(again) == jax.tree.flatten(shapes)


@pytest.mark.parametrize("copied", [copy.copy, copy.deepcopy])
def test_a_traced_distribution_can_be_copied(copied):
    def leaves(gamma):
        originals = jb.Rescaled(jb.QBeta(2.0, 3.0, gamma), 0.0, 9.0), jb.CubicTransform(gamma, 0.6)
        return jax.tree.leaves([*map(copied, originals)])

    assert_array_equal(jax.jit(leaves)(0.4), [2, 3, 0.4, 0, 9, 0.4, 0.6])


def test_version_1_opens_before_jaxbeta_is_imported():
    code = f"import pickle; print(pickle.load(open({str(FILES[3])!r}, 'rb')).family)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "scbeta\n"


def test_a_regression_keeps_its_modules_levels_and_transforms():
    generator = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "y": generator.beta(2, 5, 60),
            "x": generator.normal(size=60),
            "dose": pd.Categorical(np.resize([3, 1, 2], 60), [3, 2, 1], ordered=True),
            "site": np.resize(["a", "b"], 60),
            "when": pd.date_range("2020", periods=60, tz="UTC"),
        }
    )
    fit = jb.regress("y ~ special.expit(x) + dose + site | scale(when.dt.day)", frame, "beta")
    data = pickle.dumps(fit)
    assert not [name for name in names_in(data) if name.startswith("formulaic")]
    for again in (pickle.loads(data), copy.deepcopy(fit)):
        assert_array_equal(again.predict(frame[:7], "variance"), fit.predict(kind="variance")[:7])
    assert_allclose(fit.predict(), special.expit(fit.predict(kind="link")))


@each_of([path for path in FILES if path.stem in ("regression", "regression_cubic")])
def test_a_stored_regression_has_effects_and_tests(path):
    stored, new = pickle.loads(path.read_bytes()), pd.DataFrame(make_version1.NEW_ROWS)

    def mean(**changes):
        return stored.predict(new.assign(**changes)).mean()

    slope = (mean(x=new.x + 1e-6) - mean(x=new.x - 1e-6)) / 2e-6
    true = [slope, *(mean(group=level) - mean(group="a") for level in "bc")]
    assert_allclose(stored.marginal_effects(new).estimate, true, rtol=1e-6)
    assert stored.wald_test("group").df == 2


def test_a_later_version_is_refused():
    with pytest.raises(ValueError, match="Upgrade"):
        jb.restore({"version": 99, "kind": "fit"})
