"""A term is learnt from the rows fitted, or refused. The same term as a column is the reference."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxbeta as jb
from tests.regression.test_frames import FRAME, assert_same

DATA = FRAME.assign(s=100 * FRAME.y, row=np.arange(60))
ORDER = DATA.x.argsort().to_numpy()
SUBSETS = ORDER[-1:], ORDER[:7], ORDER[25:35], np.arange(60)[::-1]


def regress(formula, frame=DATA, **options):
    return jb.regress(formula, frame, "beta", **options)


def computed(code, frame=DATA):
    return eval(code, globals() | {"I": lambda v: v, "C": lambda v: v} | dict(frame))


def and_stored(fit):
    return fit, pickle.loads(pickle.dumps(fit))


def centred(values):
    return values - values.mean()


def is_high(values):
    return values > np.median(values)


def winsorised(values):
    return values.clip(upper=values.quantile(0.99))


def capped(values):
    return values.clip(upper=values.mean() + 5 * values.std())


def squared(values):
    return np.asarray(values) ** 2


@pytest.mark.parametrize(
    "term",
    [
        *("I(x - x.mean())", "I((x - np.mean(x)) / np.std(x))", "I(x > x.quantile(0.3))"),
        *("I(x * len(x))", "I(x - age[g == 'low'].median())", "np.log(age / max(age))"),
        *("pd.qcut(x, 3)", "pd.cut(x, 3)", "pd.qcut(x, q=[0, 0.2, 1], labels=False)"),
        *("pd.cut(x=age, bins=2, right=False, labels=['a', 'b'])", "C(pd.qcut(x - x.min(), 2))"),
        *("np.digitize(x, x.quantile([0.3, 0.6]))", "g.map(x.groupby(g).mean())"),
        *("x.map(lambda v: v - age.mean())", "I(x * np.ones(len(x)) - x.mean())"),
        *("squared(x - x.mean())", "x.clip(*x.quantile([0.1, 0.9]))"),
        *("x.mask(g == 'low', 2 * x[g == 'low'])", "x.add(o[x > x.mean()], fill_value=0)"),
    ],
)
def test_a_summary_keeps_its_fitted_value(term):
    frame = DATA.assign(column=computed(term))
    true = regress("y ~ column", frame)
    for fit in and_stored(regress(f"y ~ {term}")):
        for rows in SUBSETS:
            assert_allclose(fit.predict(DATA.iloc[rows]), true.predict()[rows], rtol=1e-7)
        assert_allclose(fit.score(DATA[:9]), true.score(frame[:9]), rtol=1e-7)


def test_every_part_learns():
    frame = DATA.assign(c=centred(DATA.x), y=DATA.y.mask(DATA.row % 7 == 0, 0))
    found, true = (
        regress(f"y ~ {t} + (0 + {t} | w) | {t}", frame, boundary="inflate", zero=t)
        for t in ("I(x - x.mean())", "c")
    )
    for kind in ("mean", "concentration"):
        assert_allclose(found.predict(frame[:5], kind), true.predict(frame[:5], kind), rtol=1e-6)


def test_new_values_are_read_by_the_fitted_summary():
    fit = regress("y ~ I(x - age.mean()) + pd.qcut(o, 2)")
    intercept, slope, high, _ = fit.params.values()
    new = {"x": [9.0, 10.0], "o": DATA.o.median() + np.array([-1e-9, 1e-9])}
    true = intercept + slope * (np.array(new["x"]) - DATA.age.mean()) + [0, high]
    assert_allclose(fit.predict(new, "link"), true)
    with pytest.raises(ValueError, match="has no level"):
        fit.predict({"x": 0, "o": 99})


@pytest.mark.parametrize(
    "term",
    [
        *("x.rank()", "stats.rankdata(x)", "x.cumsum()", "row.cummax()", "x.shift(fill_value=0)"),
        *("I(x.groupby(g).transform('mean'))", "np.arange(len(x))", "np.r_[0, np.diff(x)]"),
        *("centred(x)", "is_high(x)", "is_high(row)", "winsorised(x)", "pd.factorize(g)[0]"),
        *("I(x.rank() / len(x))", "sum([pd.qcut(v, 3, labels=False) for v in [x, age]])"),
        "I(x.groupby(g).transform(lambda v: pd.cut(v, 2, labels=False)))",
    ],
)
def test_what_cannot_be_learnt_fits_and_refuses_other_rows(term):
    true = regress("y ~ o + column", DATA.assign(column=computed(term)))
    for fit in and_stored(regress(f"y ~ o + {term}")):
        assert_allclose(fit.predict(), true.predict())
        assert_allclose(fit.predict(DATA), true.predict())
        for method in (fit.predict, fit.predict_interval, fit.score, fit.marginal_effects):
            with pytest.raises(ValueError, match=r"depends on other rows.*as a column") as error:
                method(DATA[:1])
            assert term in str(error.value)
        with pytest.raises(ValueError, match="depends on other rows"):
            fit.plot_effect("o")


def test_a_transform_in_a_lambda_learns_from_each_of_its_calls():
    found, true = (
        regress(f"y ~ I(x.groupby(g).transform(lambda v: {f}(v)))") for f in ("center", "centred")
    )
    assert_same(found, true)


def test_rows_that_do_not_count_are_not_scored_whatever_their_levels():
    frame = DATA.assign(k=(20 * DATA.y).round(), n=20)
    idle = pd.concat([frame, frame[:2].assign(g="unseen", k=0, n=[0, 9], w=[1, 0])])
    fit = regress("k ~ g", idle, trials="n", weights="w")
    assert_allclose(fit.score(idle, weights="w"), fit.log_likelihood / fit.n)


def test_new_rows_may_show_what_the_fitted_ones_cannot():
    frame = DATA.assign(level=DATA.w * 1.0)
    for term, new in (
        ("capped(x)", {"x": [0.0, 99.0]}),
        ("I(level.groupby(w).transform('mean'))", {"level": [1.0, 3.0], "w": [1, 1]}),
    ):
        fit = regress(f"y ~ {term}", frame)
        assert_allclose(fit.predict(frame[:5]), fit.predict()[:5])
        with pytest.raises(ValueError, match="depends on other rows"):
            fit.predict(new)


@pytest.mark.parametrize("response", ["I(s / (s.max() + 1))", "special.expit(scale(s))"])
def test_a_response_is_learnt(response):
    true = (
        DATA.s / (DATA.s.max() + 1)
        if "max" in response
        else special.expit(stats.zscore(DATA.s, ddof=1))
    )
    frame = DATA.assign(y=true)
    for fit in and_stored(regress(f"{response} ~ x")):
        for rows in SUBSETS:
            assert_allclose(
                fit.score(DATA.iloc[rows]), regress("y ~ x", frame).score(frame.iloc[rows])
            )


@pytest.mark.parametrize("response", ["I(s.rank() / (len(s) + 1))", "special.expit(centred(y))"])
def test_a_response_that_cannot_be_learnt_is_not_scored(response):
    for fit in and_stored(regress(f"{response} ~ x")):
        assert_same(fit, regress("y ~ x", DATA.assign(y=computed(response))))
        with pytest.raises(ValueError, match="depends on other rows"):
            fit.score(DATA[:1])


@pytest.mark.parametrize("response", ["I(s / (s.max() + 1))", "I(s.rank() / (len(s) + 1))"])
def test_rows_that_are_left_out_teach_nothing(response):
    extra = DATA[:4].assign(s=[500, 600, np.nan, 700], x=[50, np.nan, 70, 80], w=[0, 1, 1, np.nan])
    formula = f"{response} ~ I(x - x.mean()) + pd.qcut(x, 2)"
    found = regress(formula, pd.concat([extra, DATA]), weights="w", nan_policy="omit")
    assert_same(found, regress(formula, weights="w"))
    assert found.n_omitted == 3


@pytest.mark.parametrize(
    ("terms", "meant"),
    [
        *[(each, r"x\*\*2") for each in ("x + x**2", "x + x^2", "x + (x)**(2)", "x*x", "x + x:x")],
        *[(each, r"x\*\*2") for each in ("o | x**2", "(1 + x**2 | g)", "x:o:`x`", "x * (x + o)")],
        ("np.log(age) / x", r"np.log\(age\) / x"),
        ("np.log(age)**3", r"np.log\(age\)\*\*3"),
        *[("x / age", "x / age"), ("o + 1/x", "1 / x"), ("x - o", "x - o"), ("x - 2", "x - 2")],
    ],
)
def test_a_sign_that_would_lose_a_term_is_refused(terms, meant):
    with pytest.raises(ValueError, match=rf"For arithmetic, write I\({meant}\)"):
        regress(f"y ~ {terms}")


@pytest.mark.parametrize(
    ("terms", "same"),
    [
        ("(x + o)**2", "x + o + x:o"),
        (".**2 - g - x:g - o:g", "x + o + x:o"),
        ("x * . - g - x:g", "x + o + x:o"),
        ("x * o - o - 1", "0 + x + x:o"),
        ("g / x", "g + g:x"),
        ("I(1 * (o > 0)) / x", "I(1 * (o > 0)) + I(1 * (o > 0)):x"),
        ("g * (g + x)", "g + x + g:x"),
    ],
)
def test_signs_that_cross_terms_still_do(terms, same):
    assert_same(regress(f"y ~ {terms}", DATA[["y", "x", "o", "g"]]), regress(f"y ~ {same}"))
