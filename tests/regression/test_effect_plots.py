"""What ``plot_effect`` and the panel of group effects draw."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxbeta as jb
from references.dense import simulated

FRAME = simulated(9, 7).assign(
    kind=lambda f: np.where(f.index % 3, "$a_$", "_b"), year=lambda f: f.index % 4
)


def drawn(fit, *names):
    axes = Figure().subplots()
    fit.plot_effect(*names, ax=axes).canvas.draw()
    return axes


def test_the_curve_and_its_band_are_predictions_at_typical_values():
    frame = FRAME.assign(y=100 * FRAME.y)
    fit = jb.regress("y ~ ns(x, 2) + w + kind", frame, "beta", bounds=(0, 100), offset="effect")
    axes = drawn(fit, "x")
    (x, mean), (dots, band) = axes.lines[0].get_data(), axes.collections
    new = {"x": x, "w": frame.w.median(), "kind": "$a_$", "effect": frame.effect.mean()}
    assert_allclose(mean, fit.predict(new))
    heights = band.get_paths()[0].vertices[:, 1]
    assert_allclose(np.unique(heights), np.unique(fit.predict_interval(new)))
    assert_allclose(dots.get_offsets(), frame[["x", "y"]])
    assert "kind = $a_$" in axes.get_title()


def test_factors_on_either_side():
    fit = jb.regress("k ~ x * kind + C(year)", FRAME, "beta", trials="n")
    axes = drawn(fit, "year", "kind")
    assert [text.get_text() for text in axes.get_legend().get_texts()] == ["$a_$", "_b"]
    true = fit.predict({"year": [0, 1, 2, 3], "kind": "_b", "x": FRAME.x.median()})
    assert_allclose(axes.lines[1].get_ydata(), true)
    assert len(drawn(fit, "kind", "x").lines) == 3


@pytest.mark.parametrize(
    "term", ["C(2 * year)", "I(year == 2)", "I(year.map({0: 0, 1: 1, 2: 4, 3: 5}))"]
)
def test_a_term_that_shows_only_at_the_values_fitted(term):
    fit = jb.regress(f"y ~ {term}", FRAME, "beta")
    x, mean = drawn(fit, "year").lines[0].get_data()
    assert np.isfinite(mean).all()
    assert_allclose(mean[np.isin(x, range(4))], fit.predict({"year": range(4)}))


def test_with_groups_it_says_which_it_describes():
    fit = jb.regress("y ~ x + (1 | g)", FRAME, "beta")
    overall, by_group = drawn(fit, "x"), drawn(fit, "x", "g")
    x, mean = overall.lines[0].get_data()
    assert_allclose(mean, fit.predict({"x": x}))
    assert_allclose(by_group.lines[4].get_ydata(), fit.predict({"x": x, "g": 4}))
    assert "over all g groups" in overall.get_title() and "in each g" in by_group.get_title()
    ranked = fit.plot(Figure().subplots(1, 4)).axes[3].collections[1].get_offsets()[:, 1]
    assert_allclose(ranked, np.sort(fit.group_effects().estimate))


def test_a_grouping_column_may_be_a_covariate_too():
    fit = jb.regress("y ~ x + g + (1 | g)", FRAME, "beta")
    twin = jb.regress("y ~ x + g + (1 | h)", FRAME.assign(h=FRAME.g), "beta")
    x, mean = drawn(fit, "x").lines[0].get_data()
    assert_allclose(mean, twin.predict({"x": x, "g": 4}))
    assert len(drawn(fit, "x", "g").get_legend().get_texts()) == 9


def test_only_the_formulas_columns_can_be_drawn():
    fit = jb.regress("y ~ np.exp(x)", FRAME, "beta")
    for names in (["w"], ["np.exp(x)"], ["x", "w"]):
        with pytest.raises(ValueError, match=r"Name one of its columns.*\['x'\]"):
            fit.plot_effect(*names)
