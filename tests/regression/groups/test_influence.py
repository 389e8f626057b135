"""Cook's distance, with groups and without, against refits."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import jaxbeta as jb
from jaxbeta.regression.inference import cooks
from references.dense import simulated


def by_refitting(fitted, frame, count, rows=None):
    """The distances in the first coefficients, as they are found and as refits give them."""
    fit, rows = fitted(frame), np.arange(len(frame)) if rows is None else rows
    refits = np.array([[*fitted(frame.drop(frame.index[row])).params.values()] for row in rows])
    moves = (refits - [*fit.params.values()])[:, :count]
    true = np.sum(moves @ np.linalg.inv(fit.cov[:count, :count]) * moves, axis=1) / count
    return fit.cooks_distance[rows], true


@pytest.mark.exhaustive
@pytest.mark.parametrize("weight", [1, 5, 100])
def test_cooks_distance_follows_the_refits_however_heavy_the_rows(weight):
    frame = simulated(30, 2).assign(weight=weight).drop(index=1)
    frame.loc[0, "y"] = 0.995  # a whole group that lies apart

    def fitted(rows):
        return jb.regress("y ~ x + w + (1 | g)", rows, "beta", weights="weight")

    assert_allclose(*by_refitting(fitted, frame, 3), rtol=1e-3)


def without_groups(rows, seed):
    generator = np.random.default_rng(seed)
    x = generator.normal(size=rows)
    mean = special.expit(0.6 * x - 0.4)
    return pd.DataFrame({"x": x, "y": generator.beta(12 * mean, 12 * (1 - mean))})


@pytest.mark.parametrize(
    ("rows", "seed", "family", "checked"),
    [
        (1000, 0, "beta", np.arange(0, 1000, 100)),
        pytest.param(80, 2, "scbeta", [0, 27, 59], marks=pytest.mark.exhaustive),
        pytest.param(40, 1, "scbeta", None, marks=pytest.mark.exhaustive),
        pytest.param(80, 3, "cbeta", None, marks=pytest.mark.exhaustive),
        pytest.param(80, 4, "sqbeta", None, marks=pytest.mark.exhaustive),
    ],
)
@pytest.mark.filterwarnings("ignore:The C-beta regression did not converge")
def test_cooks_distance_follows_a_refit_to_another_maximum(
    rows, seed, family, checked, monkeypatch
):
    monkeypatch.setattr(cooks, "_FEW_ROWS", 0)  # or so few rows would each get a whole search
    frame = without_groups(rows, seed)
    pair = by_refitting(lambda some: jb.regress("y ~ x", some, family), frame, 2, checked)
    assert_allclose(*pair, rtol=0.01)


@pytest.mark.exhaustive
@pytest.mark.parametrize("few_rows", [0, cooks._FEW_ROWS])
def test_cooks_distance_finds_a_maximum_that_one_row_rules_out(few_rows, monkeypatch):
    monkeypatch.setattr(cooks, "_FEW_ROWS", few_rows)
    generator = np.random.default_rng(2)
    x = generator.normal(size=70)
    generator.standard_t(3, 70), generator.uniform(size=70)
    noise = 0.4 * generator.normal(size=70) + generator.choice([-0.5, 0.7], 70)
    frame = pd.DataFrame({"x": x, "y": special.expit(0.4 * x - 0.4 + noise)})
    checked = [frame.y.argmax()]
    found, true = by_refitting(
        lambda some: jb.regress("y ~ x", some, prior=None), frame, 2, checked
    )
    assert true > 0.5  # where a climb from the fit's own maximum gives 0.07
    assert_allclose(found, true, rtol=1e-6)


def test_cooks_distance_follows_a_refit_off_the_binomial_limit():
    frame = pd.DataFrame({"k": [30, 30, 36, 24, 35, 25, 33, 50, 55, 44], "x": [0] * 7 + [1] * 3})
    pair = by_refitting(lambda some: jb.regress("k ~ x", some, "beta", trials=100), frame, 2)
    assert_allclose(*pair, rtol=1e-3, atol=1e-8)


def test_a_row_that_alone_prevents_separation_has_no_cooks_distance():
    frame = {"k": [1, 0, 0, 0, 0, 1, 1, 0], "t": [0] * 4 + [1] * 4}
    with pytest.warns(UserWarning, match="For 1 row, the fit without that row has no maximum"):
        distances = jb.regress("k ~ t", frame, trials=1).cooks_distance
    assert list(np.isnan(distances)) == [True] + [False] * 7
