import copy
import io
import json
import pickle
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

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


@each_of(FILES, is_slow)
def test_a_stored_object_gives_what_it_gave_and_can_be_stored_again(path):
    stored = pickle.loads(path.read_bytes())
    again = pickle.loads(pickle.dumps(stored))
    assert type(again) is type(stored)
    found = READINGS[path.parent.name](path.stem, again)
    for name, true in json.loads(path.with_suffix(".json").read_text()).items():
        if (path.parent.name, path.stem, name) == ("version1", "regression_cubic", "confint"):
            found[name], true = found[name][:-2], true[:-2]  # γ and δ now get profiles
        if (path.parent.name, path.stem, name) == ("version2", "regression_cubic", "confint"):
            assert found[name][-2][1] > true[-2][1]  # γ's profile had stopped on a lower maximum
            true[-2][1] = found[name][-2][1]
        if (path.parent.name, path.stem, name) == ("version2", "regression_cubic", "sandwich"):
            continue  # on a cliff that release left out how the map moves the coefficients
        assert_allclose(np.asarray(found[name], float), true, rtol=1e-5, err_msg=name)
    if hasattr(stored, "plot") and not path.stem.endswith("batch"):
        assert stored.plot().axes
        plt.close("all")
        assert stored.summary() == again.summary()


@each_of([path for path in FILES if not path.stem.startswith(("dist", "tran", "fit_prior"))])
def test_a_result_names_nothing_private(path):
    names = names_in(pickle.dumps(pickle.loads(path.read_bytes())))
    assert {name for name in names if name.startswith("jax")} == {"jaxbeta.restore"}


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
