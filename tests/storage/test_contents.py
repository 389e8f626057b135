"""A pickle holds only what the result's methods need, and they work as they did."""

import pickle
import struct
import types

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxbeta as jb
from tests.regression.test_frames import FRAME

NUMBER = 0.123456789
DATA = FRAME.assign(
    email=[f"SECRET{row % 50}@{'uni.edu' if row % 5 < 2 else 'firm.com'}" for row in range(60)],
    born=pd.Timestamp("1950-01-01") + pd.to_timedelta(97 * np.arange(60), "D"),
    pay=NUMBER,
)
DATA["seen"] = DATA.born + pd.to_timedelta(DATA.age, "D")
DATA.attrs["note"] = "SECRET"
full = DATA.assign(x=DATA.x + 1)
config = {"cut": 0.2, "key": "SECRET", "f": np.tanh, "price": {"low": 1, "mid": 5, "high": 2}}
settings = types.SimpleNamespace(cut=0.2, key="SECRET", lock=lambda: None)
table = np.array([-0.5, 0.5, NUMBER])
prices = full.groupby("g").x.mean()
tariff = prices.to_frame("price").assign(note="SECRET")
chosen = pd.Series(["low", "SECRET"], dtype="category")[:1]
by_name = DATA.set_index("email").sort_values("x")[::7]


def stored(result):
    data = pickle.dumps(result)
    for secret in (b"SECRET", struct.pack("<d", NUMBER), struct.pack(">d", NUMBER)):
        assert secret not in data
    return pickle.loads(data)


def drawn(fit, *names):
    figure = fit.plot_effect(*names)
    plt.close(figure)
    return [line.get_ydata() for line in figure.axes[0].lines]


def is_academic(addresses):
    return addresses.str.contains("edu")


@pytest.mark.parametrize(
    "term",
    [
        *("I(x - full.x.mean())", "I(x > config['cut'])", "I(x > settings.cut)", "config['f'](x)"),
        *("bs(x, knots=table[:2])", "g.map(lambda level: config['price'][level])", "g.map(prices)"),
        *("I(tariff.loc[g, 'price'].to_numpy())", "np.interp(x, by_name.x, by_name.age)"),
        *("I(x - pay.count())", "I(x / np.std(full['x'].to_numpy()))"),
        *("email.str.endswith('.edu')", "C(email.str.split('@').str[1])", "is_academic(email):x"),
        *("scale(email.str.len())", "I([e[-1] == 'u' for e in email])", "email.str[-3:]"),
        *("np.where(email.str.contains('uni'), x, 0)", "np.log((seen - born).dt.days)"),
        *("np.where(age > 40, email.str[-3:], 'no')", "I(email.str[-3:].where(age > 40, 'no'))"),
        *("I(tariff.loc[g].price.to_numpy())", "g.isin(chosen)"),
    ],
)
def test_only_what_a_term_uses_is_stored(term):
    fit = jb.regress(f"y ~ o + {term}", DATA, "beta")
    for opened in (stored(fit), stored(stored(fit))):
        assert_allclose(opened.predict(DATA[5:9]), fit.predict()[5:9])
        pd.testing.assert_frame_equal(opened.marginal_effects(), fit.marginal_effects())
    assert_allclose(opened.marginal_effects(DATA[:9]), fit.marginal_effects(DATA[:9]))
    if "born" not in term:  # whose two dates are held at values from different rows
        assert_allclose(drawn(opened, "o"), drawn(fit, "o"))


def test_dates_and_categories_are_withheld_too():
    frame = DATA.astype({"email": "category"})
    fit = jb.regress("y ~ I(born.dt.year) | email.str.endswith('edu')", frame, "beta")
    assert DATA.born.to_numpy()[7].tobytes() not in pickle.dumps(fit)
    assert_allclose(stored(fit).predict(frame[:9], "variance"), fit.predict(kind="variance")[:9])
    with pytest.raises(ValueError, match="email holds numbers"):
        stored(fit).predict(frame.assign(email=1))


def test_a_column_that_is_withheld_can_still_be_drawn():
    fit = jb.regress("y ~ x + I(g == 'mid')", DATA, "beta")
    assert_allclose(np.sort(drawn(stored(fit), "g")), np.sort(drawn(fit, "g")))
    assert_allclose(np.sort(drawn(stored(fit), "x", "g"), 0), np.sort(drawn(fit, "x", "g"), 0))


def test_a_term_that_groups_by_text_needs_only_which_rows_share_it():
    fit = jb.regress("y ~ I(x.groupby(email).transform('mean'))", DATA, "beta")
    assert_allclose(stored(fit).marginal_effects(), fit.marginal_effects())
    with pytest.raises(ValueError, match="depends on other rows"):
        stored(fit).predict(DATA[:3])


def test_a_response_stores_only_what_it_uses():
    fit = jb.regress("I(y / full.age.max() + config['cut']) ~ x", DATA, "beta")
    assert_allclose(stored(fit).score(DATA), fit.log_likelihood / 60)


@pytest.mark.parametrize("levels", [1, 2])
def test_nothing_of_a_row_that_was_left_out_is_stored(levels):
    frame = FRAME.assign(school=(FRAME.index % 9).astype(str)).rename("row {}".format)
    extra = frame[:3].assign(g="SECRET", school="SECRET", x=NUMBER, o=NUMBER, w=[0, 1, 1])
    extra = extra.assign(y=[NUMBER, np.nan, 1]).rename("SECRET {}".format)
    frame = pd.concat([frame[:9], extra, frame[9:]]).astype({"g": "category", "school": "category"})
    frame = frame.set_index("g", append=True, drop=False) if levels == 2 else frame
    options = {"weights": "w", "offset": "o", "nan_policy": "omit", "boundary": "drop"}
    stored(jb.regress("y ~ x + g + (1 | school)", frame, "beta", **options))
    fit = jb.regress("y ~ x + g", frame, "beta", **options)
    opened, true = stored(stored(fit)), fit.sandwich("school")
    assert_array_equal(opened.kept, frame.school != "SECRET")
    for cluster in (frame.school, frame.school[::-1], frame.school[fit.kept][::-1]):
        assert_allclose(stored(opened.sandwich(cluster)).cov, true.cov)


def as_an_earlier_release_stored(formula):
    """With the caller's objects whole, and nothing that was learnt."""
    state = pickle.dispatch_table[jb.Regression](jb.regress(formula, DATA, "beta"))[1][0]
    del state["response"]["memory"], state["response"]["is_by_row"]
    state["response"]["context"].pop("y.max()", None)
    state["parts"][0]["scope"]["context"] = {"full": full}
    return jb.restore(state)


def shrunk(values):
    return values / (values.max() + 1)


@pytest.mark.parametrize("response", ["I(y / (y.max() + 1))", "I(0.5 + center(y))", "shrunk(y)"])
def test_an_earlier_pickle_learns_its_terms_and_refuses_its_response(response):
    formula = f"{response} ~ I((x - x.mean()) / full.x.std()) + pd.qcut(o, 3)"
    opened = as_an_earlier_release_stored(formula)
    for fit in (opened, stored(opened)):
        assert_allclose(fit.predict(DATA[:4]), fit.predict()[:4])
        with pytest.raises(ValueError, match="depends on other rows"):
            fit.score(DATA[:1])
