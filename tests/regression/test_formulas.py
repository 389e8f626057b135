"""What the names and terms of a formula mean. A frame of plain columns gives the expected fit."""

import pickle
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxbeta as jb
from tests.regression.test_frames import FRAME, assert_same, regress


def test_an_argument_or_attribute_is_no_column():
    holed = np.where(FRAME.index % 3, 1.0, np.nan)
    frame = FRAME.assign(**dict.fromkeys(["degree", "np", "log", "poly", "v", "if", "z"], holed))
    formula = "y ~ poly(x, degree=2) + np.log(age) + I([v if v > 0 else 0 for v in o]) + z - z"
    found = regress(formula, frame, nan_policy="omit")
    assert found.n_omitted == 0
    assert_same(found, regress("y ~ poly(x, 2) + log(age) + np.maximum(o, 0)"))
    assert_allclose(pickle.loads(pickle.dumps(found)).predict(FRAME), found.predict())


def test_a_column_may_bear_the_name_of_a_function():
    frame = FRAME.rename(columns={"x": "scale", "age": "np", "g": "C", "o": "µg"})
    found = regress("y ~ scale(scale) + np.log(np) + C(C) + np.exp(µg)", frame)
    assert_same(found, regress("y ~ scale(x) + np.log(age) + C(g) + np.exp(o)"))


def test_the_callers_values_are_seen_and_kept_as_they_were():
    kn, prices, limit = np.array([-0.5, 0.5]), {"low": 1, "mid": 5, "high": 2}, np.int64(50)
    formula = "y ~ bs(x, knots=kn) + g.map(prices) + age.map(lambda a: a > limit)"
    found = jb.regress(formula, FRAME, "beta")
    frame = FRAME.assign(price=FRAME.g.map(prices), old=FRAME.age > limit)
    assert_same(found, regress("y ~ bs(x, knots=[-0.5, 0.5]) + price + old", frame))
    kn[0], prices["mid"] = 0, 9
    for fit in (found, pickle.loads(pickle.dumps(found))):
        assert_allclose(fit.predict(FRAME), found.predict())


def test_a_table_to_look_up_may_be_as_long_as_the_frame():
    sizes = FRAME.age.sample(frac=1, random_state=0)  # noqa: F841
    found = jb.regress("y ~ state.map(sizes)", FRAME.assign(state=FRAME.index), "beta")
    assert_same(found, regress("y ~ age"))


def test_the_ends_of_an_interval_need_no_backticks():
    frame = FRAME.assign(**{"p.lo": FRAME.y / 2, "p.hi": FRAME.y})
    assert_same(regress("interval(p.lo, p.hi) ~ x", frame), regress("interval(y / 2, y) ~ x"))


def test_the_callers_other_names_do_no_harm():
    x, scale, C = lambda: 0, 2.0, np.eye(3)  # noqa: F841
    found = pickle.loads(
        pickle.dumps(jb.regress("y ~ scale(x) + C(g) + I(o / scale)", FRAME, "beta"))
    )
    assert_allclose(found.predict(FRAME), regress("y ~ x + g + o").predict())


@pytest.mark.parametrize("term", ["z", "I(x * z)", "np.log(frame.age)"])
def test_rows_outside_the_frame_are_refused(term):
    z, frame = FRAME.o.to_numpy(), FRAME
    with pytest.raises(ValueError, match=r"Unknown column.*Add it to the frame"):
        jb.regress(f"y ~ {term}", frame.assign(z2=z), "beta")


@pytest.mark.parametrize("term", ["pd.cut(w, [1, 2, 3, 9, 12])", "np.log(x + 1)", "g.map(codes)"])
def test_a_term_with_no_value_is_a_gap(term):
    codes = {"low": "a", "mid": "b"}
    with np.errstate(invalid="ignore"):
        column = eval(term, {"pd": pd, "np": np, "codes": codes}, dict(FRAME))
    with pytest.raises(ValueError, match=rf"in {column.isna().sum()} rows.*nan_policy"):
        jb.regress(f"y ~ {term}", FRAME, "beta")
    found = jb.regress(f"y ~ {term}", FRAME, "beta", nan_policy="omit")
    true = regress("y ~ column", FRAME.assign(column=column), nan_policy="omit")
    assert_same(found, true)
    assert found.n_omitted == true.n_omitted
    assert_allclose(found.predict(FRAME), true.predict(FRAME.assign(column=column)))
    assert_allclose(found.score(FRAME), true.log_likelihood / true.n)
    with pytest.raises(ValueError, match="leave those rows out"):
        jb.regress(f"y ~ {term}", FRAME[true.kept], "beta").predict(FRAME)


def test_a_value_outside_the_listed_levels_is_refused():
    with pytest.raises(ValueError, match=r"\['high'\] are not among its levels"):
        regress("y ~ C(g, levels=['mid', 'low'])")


def test_each_transform_has_its_own_state():
    frame = FRAME.rename(columns={"x": "CD4+", "age": "CD4-"})
    found = regress("y ~ scale(`CD4+`) + scale(`CD4-`) + I(center(o) * center(o))", frame)
    standard = (FRAME[["x", "age"]] - FRAME[["x", "age"]].mean()) / FRAME[["x", "age"]].std()
    plain = FRAME.assign(**standard, o=(FRAME.o - FRAME.o.mean()) ** 2)
    assert list(found.params)[1:3] == ["scale(`CD4+`)", "scale(`CD4-`)"]
    assert_same(found, regress("y ~ x + age + o", plain))
    assert_allclose(found.predict(frame[:4]), found.predict()[:4])


@pytest.mark.parametrize("name", ["log_concentration[Intercept]", "np.exp(x)", "a|b", "it's (~"])
def test_a_name_may_look_like_anything(name):
    found = regress(f"y ~ `{name}` + np.sin(`{name}`)", FRAME.rename(columns={"o": name}))
    assert_same(found, regress("y ~ o + np.sin(o)"))


def test_natural_splines_are_those_of_r():
    # predict(ns(c(1, 2, 4, 7, 8, 11, 15), 3), c(2, 8, 20, -1)) in R 4.2.
    true = [
        [-0.08497222, 0.2272463, -0.1388728],
        [0.43281663, 0.4324975, -0.1834960],
        [-1.0364372, 0.52226721, 1.51417004],
        [0.1809975, -0.46542213, 0.28442464],
    ]
    frame = FRAME[:7].assign(x=[1, 2, 4, 7, 8, 11, 15])
    for term in ("ns(x, 3)", "ns(x, df=3)", "ns(x, knots=[4, 8])"):
        fit = regress(f"y ~ {term}", frame)
        intercept, *slopes, _ = fit.params.values()
        found = fit.predict({"x": [2, 8, 20, -1]}, "link")
        assert_allclose(found, intercept + np.dot(true, slopes), atol=1e-6)
    with pytest.raises(ValueError, match="heaped at an end"):
        regress("y ~ ns(np.maximum(x, 0.5), 3)")


@pytest.mark.parametrize("formula", ["y ~ x +", "y ~ x w", "y ~ (1 | g", "y ~ I(x", "y ~ 'x'"])
def test_a_message_is_plain_text(formula):
    with pytest.raises(ValueError, match="formula") as error:
        regress(formula)
    assert str(error.value).isprintable() and "jaxbeta" not in str(error.value)


def test_a_stored_fit_whose_function_has_changed_says_so(monkeypatch):
    stored = pickle.dumps(jb.regress("y ~ np.exp(x)", FRAME, "beta"))
    monkeypatch.setattr(np, "exp", np.exp2)
    with pytest.raises(ValueError, match="Fit the model again"):
        pickle.loads(stored).predict(FRAME)


def test_threads_refuse_unseen_levels_and_leave_no_filter():
    fit = regress("y ~ center(x) + g + C(w)")
    true, filters = fit.predict(FRAME[:5]), list(warnings.filters)

    def work(turn):
        if turn % 2:
            assert_array_equal(fit.predict(FRAME[:5]), true)
            return
        with pytest.raises(ValueError, match="not seen"):
            fit.predict({"x": [1], "g": ["other"], "w": [1]})

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(8) as pool:
            list(pool.map(work, range(160)))
    finally:
        sys.setswitchinterval(interval)
    assert warnings.filters == filters
