"""Each kind of observation, with and without covariates, against differences of SciPy's terms."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from jaxbeta.fitting.likelihoods.observed.counts import Counts
from jaxbeta.fitting.likelihoods.observed.exact import Exact
from jaxbeta.fitting.likelihoods.observed.intervals import Intervals
from jaxbeta.fitting.likelihoods.parameters import ONE_LAW, POSITIVE, box_of
from jaxbeta.fitting.likelihoods.problem import Problem
from jaxbeta.fitting.search.chart import Chart
from jaxbeta.law import FAMILIES
from jaxbeta.regression.model.predictors import Linear, Linking, layout_of
from jaxbeta.regression.problem import RegressionProblem
from references import in_numpy
from tests.marks import slow

X = np.array([0.03, 0.2, 0.31, 0.45, 0.6, 0.9])
LOWER, UPPER = np.array([[0, 0.2, 0.3, 0.1, 0.6, 0.7], [0.1, 0.2, 0.301, 0.9, 1, 0.8]])
SUCCESSES, TRIALS = np.array([[0.0, 3, 40, 9, 5, 12], [9, 20, 90, 20, 6, 12]])
DESIGN = np.c_[np.ones(6), np.linspace(-1, 1, 6)]


def of_intervals(name, *row):
    masses = in_numpy.cdf(name, UPPER, *row) - in_numpy.cdf(name, LOWER, *row)
    exact = LOWER == UPPER
    return np.where(exact, in_numpy.logpdf(name, X, *row), np.log(masses + exact))


def of_counts(name, *row):
    return np.log(in_numpy.expect(name, lambda x: stats.binom.pmf(SUCCESSES, TRIALS, x), *row))


KINDS = {
    "exact": (Exact(X, 1 - X), lambda name, *row: in_numpy.logpdf(name, X, *row)),
    "intervals": (Intervals(LOWER, UPPER), of_intervals),
    "counts": (Counts(SUCCESSES, TRIALS - SUCCESSES), of_counts),
}


@pytest.mark.parametrize("name", ["scbeta", *slow("cbeta")])
@pytest.mark.parametrize(
    ("kind", "moves"),
    [
        ("exact", True),
        *(
            pytest.param(kind, moves, marks=pytest.mark.slow)
            for kind in list(KINDS)[1:]
            for moves in (False, True)
        ),
    ],
)
def test_gradient_and_hessian(name, kind, moves):
    (observed, terms), family, weights = KINDS[kind], FAMILIES[name], np.arange(1.0, 7)
    predictors = {"location": Linear(DESIGN, 0 * X), "concentration": Linear(DESIGN[:, :1], 0 * X)}
    box = box_of(
        family, layout_of(predictors) if moves else ONE_LAW, {}, None, float, {"shapes": POSITIVE}
    )
    regression = partial(
        RegressionProblem, predictors=predictors, linking=Linking("mean", "probit")
    )
    with np.errstate(divide="ignore"):
        likelihood = (regression if moves else Problem)(family, observed, weights, box).likelihood()

    for by_dip, natural in (
        (np.True_, [-0.3, 0.4, 2, 0.3, 0.7] if moves else [2.5, 4, 0.3, 0.7]),
        (np.False_, [0.2, -0.5, 1.7, 0.8, 0.2] if moves else [1.5, 3, 0.8, 0.2]),
    ):
        position = likelihood.internal(np.array(natural))
        chart = Chart.at(position[-2:], by_dip)

        def objective(point, chart=chart):
            v = likelihood.natural(np.r_[point[:-2], chart.map_at(point[-2:])])[0]
            if moves:
                mean = special.ndtr(DESIGN @ v[:2])
                v = *in_numpy.shapes_with_mean(name, mean, np.exp(v[2]), *v[3:]), *v[3:]
            return weights @ terms(name, *v)

        found = likelihood.expand(position, chart, 0.0)
        at = found.coordinates
        slopes = [(objective(at + h) - objective(at - h)) / 2e-5 for h in 1e-5 * np.eye(len(at))]
        assert_allclose(found.value, objective(at), rtol=1e-9)
        assert_allclose(found.gradient, slopes, rtol=1e-5, atol=1e-6)
        assert_allclose(found.hessian, in_numpy.hessian(objective, at, 2e-4), rtol=1e-3, atol=1e-3)


def test_the_dip_charts_own_derivatives():
    chart, step = Chart.at(np.array([0.3, 0.7]), np.True_), 1e-6 * np.eye(2)
    first, second = chart.of_gamma_and_delta()
    at = chart.coordinates
    assert_allclose(first.T, [(chart.map_at(at + h) - chart.map_at(at - h)) / 2e-6 for h in step])
    for k in range(2):
        true = in_numpy.hessian(lambda v, k=k: chart.map_at(v)[k], at)
        assert_allclose(second[k], true, atol=1e-4)
