"""How random effects are written, and what is refused."""

import pickle

import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxbeta as jb
from references.dense import simulated

FRAME = simulated()[["y", "x", "g"]]
MORE = FRAME.assign(
    year=np.arange(60) % 5, row=np.arange(60), one=1, half=FRAME.g % 2, pair=np.arange(60) // 2
)


@pytest.mark.parametrize(
    "formula",
    [
        "y~(1|g)+x",
        "y ~ . + ( 1 | `g` )",
        "y ~ x + (1 | C(g)) | 1",
        "y ~ (1 | g) + 0 + I(0 * x + 1) + x",
    ],
)
def test_spellings_of_one_model(formula):
    fit, true = (jb.regress(each, FRAME, "beta") for each in (formula, "y ~ x + (1 | g)"))
    assert_allclose(list(fit.params.values()), list(true.params.values()), rtol=1e-6)


def test_a_bar_in_code_is_no_random_effect():
    fit = jb.regress("y ~ I(((x > 1) | (x < -1)) * 1) + (I(x > 0) | g)", FRAME, "beta")
    assert [name for name in fit.params if name.startswith("sd[")] == [
        "sd[Intercept | g]",
        "sd[I(x > 0) | g]",
    ]


@pytest.mark.parametrize(
    "labels",
    [
        FRAME.g.map("a|b ({})".format),
        FRAME.g / 4,
        pd.Timestamp("2001-01-01") + pd.to_timedelta(FRAME.g, "D"),
        FRAME.g.map(lambda g: g if g % 2 else str(g)),
        FRAME.g.map(lambda g: (g // 3, g % 3)),
    ],
    ids=["text", "floats", "dates", "mixed", "tuples"],
)
def test_labels_of_any_kind(labels):
    frame = FRAME.assign(g=labels)
    fit, true = (jb.regress("y ~ x + (1 | g)", each, "beta") for each in (frame, FRAME))
    fit = pickle.loads(pickle.dumps(fit))
    assert_allclose(fit.predict(frame[::-1]), true.predict()[::-1], rtol=1e-6)
    assert_allclose(
        dict(fit.group_effects().estimate.items())[labels[7]],
        true.group_effects().estimate[1],
        1e-5,
    )


def test_a_date_is_its_own_midnight_but_in_no_time_zone():
    days = pd.Timestamp("2001-01-01") + pd.to_timedelta(FRAME.g, "D")
    fit = jb.regress("y ~ x + (1 | g)", FRAME.assign(g=days), "beta")
    assert_allclose(fit.predict(FRAME.assign(g=days.dt.date)), fit.predict())
    for other in (days.dt.tz_localize("UTC"), days.astype(str)):
        with pytest.raises(ValueError, match="Convert it"):
            fit.predict(FRAME.assign(g=other))


def test_what_is_fixed_need_not_be_told_apart():
    for terms, name in (
        ("(1 | row)", "log_concentration[Intercept]"),
        ("(half | g)", "cor[Intercept, half | g]"),
    ):
        assert jb.regress(
            f"y ~ x + {terms}", MORE, "beta", fixed={name: 3 * ("log" in name)}
        ).converged


def test_a_missing_label_is_a_gap():
    frame = FRAME.assign(g=FRAME.g.where(FRAME.index != 3))
    with pytest.raises(ValueError, match="g has 1 missing value"):
        jb.regress("y ~ x + (1 | g)", frame, "beta")
    assert jb.regress("y ~ x + (1 | g)", frame, "beta", nan_policy="omit").n_omitted == 1


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("(1 | g) + (1 | year)", {}, r"one grouping factor.*C\(year\).*NumPyro"),
        ("(1 | g/year)", {}, r"one grouping factor.*C\(year\)"),
        ("(1 | g:year)", {}, "Add a column"),
        ("(1 | row)", {}, "Every group of row has one row"),
        ("(1 | row)", {"weights": 3}, "Every group of row has one row"),
        ("(1 | one)", {}, "single group"),
        ("(1 | school)", {}, "Unknown column 'school'"),
        ("(1 + x || g)", {}, "For uncorrelated effects"),
        ("(1 | g) + (0 + x | g)", {}, "For uncorrelated effects"),
        ("(x + year | g)", {}, "3 effects"),
        ("(0 | g)", {}, "0 effects"),
        ("(one | g)", {}, "collinear"),
        ("(half | g)", {}, "does not vary within any group"),
        ("(I(row % 2) | pair)", {}, "would fit exactly"),
        ("x * (1 | g)", {}, "plus sign"),
        ("x - (1 | g)", {}, "plus sign"),
        ("( | g)", {}, "Write random effects as"),
        ("x | (1 | g)", {}, "first part"),
        ("x", {"boundary": "inflate", "zero": "(1 | g)"}, "first part"),
        ("(1 | g)", {"optimizer": optax.adam(0.1)}, "Leave optimizer= out"),
        ("(1 | g)", {"fixed": {"sd[Intercept | g]": -1}}, "must lie in"),
        ("(x | g)", {"fixed": {"cor[Intercept, x | g]": 2}}, "must lie in"),
    ],
)
def test_refusals_name_the_way_out(terms, options, message):
    with pytest.raises(ValueError, match=message):
        jb.regress(f"y ~ {terms}", MORE, "beta", **options)


def test_what_needs_groups_or_cannot_test_them_says_so():
    with pytest.raises(ValueError, match="no random effects"):
        jb.regress("y ~ x", FRAME, "beta").group_effects()
    with pytest.raises(ValueError, match="Use lr_test"):
        jb.regress("y ~ x + (1 | g)", FRAME, "beta").wald_test("sd[Intercept | g]")
