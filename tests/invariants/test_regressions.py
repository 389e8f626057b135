"""Every figure of a regression, under every invariant, for every pair of options."""

import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.invariants import invariants

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:A likelihood ratio")
STUDIES = [*invariants.studies("regress"), *invariants.WITH_GROUPS, *invariants.studies("groups")]


@invariants.each_study_and_invariant(STUDIES)
def test_invariant(study, invariant):
    invariants.check(study, invariant)


each_study = pytest.mark.parametrize(
    "study",
    [
        pytest.param(study, id=invariants.label(study), marks=invariants.speed(study))
        for study in STUDIES
    ],
)


@each_study
def test_an_interval_reaches_0_at_the_level_of_its_p_value(study):
    fit = study.result
    effects = fit.marginal_effects().dropna()
    for name, p in fit.p_values.items():
        if 1e-6 < p < 0.99:
            nearer = np.abs(fit.confint(1 - p, method="wald")[name]).min()
            assert nearer < 1e-6 * fit.stderr[name]
            assert_allclose(fit.wald_test(name).p_value, p)
    name, p = effects.p_value.idxmax(), effects.p_value.max()
    nearer = fit.marginal_effects(level=1 - p).loc[name, ["low", "high"]].abs().min()
    assert nearer < 1e-6 * effects.stderr[name]


@each_study
def test_effects_are_differences_of_predictions(study):
    fit, frame = study.result, study.new

    def mean(**changes):
        return fit.predict(frame.assign(**changes), study.case["target"]).mean()

    def slope(name):
        return (mean(**{name: frame[name] + 1e-5}) - mean(**{name: frame[name] - 1e-5})) / 2e-5

    true = {
        "factor": lambda: [mean(g=level) - mean(g="a") for level in "bc"],
        "step": lambda: [mean(u=2) - mean(u=0.5)],
        "bins": lambda: [mean(u=u) - mean(u=0.5) for u in (1, 2)],
    }.get(study.case["term"], lambda: [slope("u")])()
    found = fit.marginal_effects(frame).estimate
    assert_allclose(found, [slope("x"), slope("z"), *true], rtol=1e-5)


@each_study
def test_errors_are_the_spread_over_parameters_drawn_from_the_covariance(study):
    """The draws are close to the estimate, and have exactly that covariance, scaled down."""
    study = study.but(case=study.case | {"prior": "none"})  # so that all bands share a quantile
    fit, frame, target = study.result, study.new[:3], study.case["target"]
    frame = frame.drop(columns="school")  # a fitted group's band also has its own uncertainty
    sizes, axes = np.linalg.eigh(np.nan_to_num(fit.cov))
    is_free = ~np.isnan(np.diag(fit.cov))
    kinds = [{"kind": target}, {"kind": "zero"}, {"kind": "quantile", "q": 0.8}]

    def figures(step):
        params = dict(zip(fit.params, list(fit.params.values()) + step * is_free, strict=True))
        drawn = dataclasses.replace(fit, params=params)
        predictions = [drawn.predict(frame, **kind) for kind in kinds]
        return np.concatenate([*predictions, drawn.marginal_effects(frame).estimate])

    steps = 1e-4 * (axes * np.sqrt(abs(sizes))).T
    changes = (np.array([figures(step) for step in steps]) - figures(0)) / 1e-4
    with np.errstate(invalid="ignore"):  # two-way clusters can give negative sizes
        true = np.sqrt(np.sign(sizes) @ changes**2)
    reach = np.ptp(fit.confint(0.001, method="wald")["x"]) / fit.stderr["x"]
    bands = [
        np.ptp(fit.predict_interval(frame, level=0.001, **kind), axis=0) / reach for kind in kinds
    ]
    assert_allclose(np.concatenate([*bands, fit.marginal_effects(frame).stderr]), true, 2e-3, 1e-9)


@each_study
def test_cooks_distance_is_the_move_on_refitting(study):
    if study.case["term"] == "scaled":  # whose coefficients would change their units in a refit
        study = study.but(case=study.case | {"term": "logarithm"})
    distances = study.result.cooks_distance
    fit = (study := study.but(case=study.case | {"sandwich": "none"})).result
    names = [name for name in fit.params if name not in fit.fixed]
    names = names[: names.index("log_concentration[Intercept]")]
    places = [list(fit.params).index(name) for name in names]
    precision = np.linalg.inv(fit.cov[np.ix_(places, places)])
    # A refit squeezes every value by a little more, since it has a row fewer.
    tolerance = 0.1 if study.case["ends"] == "squeezed" else 0.01
    labels, ranked = study.frame.index[fit.kept], np.argsort(-distances)
    for row in ranked[[0, 1, 15, 16, 17]]:
        refit = study.regression(frame=study.frame.drop(labels[row]))
        move = np.array([refit.params[name] - fit.params[name] for name in names])
        assert_allclose(distances[row], move @ precision @ move / len(names), rtol=tolerance)
