"""What a developer may add or rearrange in one place, without touching the rest."""

import dataclasses
import pickle

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import jaxbeta as jb
from jaxbeta.fitting.inputs.observations import DataScale, Observations
from jaxbeta.fitting.likelihoods.observed import Observed, register_kind
from jaxbeta.fitting.search.protocol import Span
from jaxbeta.fitting.specification import Specification
from jaxbeta.properties.tails import rough_tail
from jaxbeta.regression.model import links, predictors
from jaxbeta.runtime.arrays import xp
from tests.marks import exhaustive


@pytest.fixture(scope="module")
def frame():
    generator = np.random.default_rng(5)
    x, z = generator.normal(size=(2, 150))
    mean, total = special.expit(0.7 * x - 0.3), np.exp(2.5 + 0.4 * z)
    y = generator.beta(mean * total, (1 - mean) * total)
    ends = np.where(generator.random(150) < special.expit(z - 2), 0, np.where(y > 0.8, 1, y))
    return pd.DataFrame({"y": y, "ends": ends, "x": x, "z": z, "site": np.arange(150) % 10})


MODELS = {
    "ordered": ("ends ~ x + z | z", {"boundary": "ordered", "fixed": {"z": 0.1}}),
    "masses": ("ends ~ x + z | z", {"boundary": "inflate", "link": "probit"}),
    "cubic": (
        "ends ~ x + z | z",
        {"family": "scbeta", "prior": "weak", "boundary": "inflate", "zero": "z", "one": "x"},
    ),
}


def figures(frame, formula, options):
    options = {"family": "beta"} | options
    fit = pickle.loads(pickle.dumps(jb.regress(formula, frame, **options)))
    smaller = jb.regress(formula.partition("|")[0], frame, **options)
    robust = fit.sandwich(frame.site)
    with pytest.warns(UserWarning, match="Wald test"):
        test = robust.lr_test(smaller)
    tables = fit.to_pandas(), robust.to_pandas(), fit.marginal_effects()
    rows = fit.leverage, fit.cooks_distance, fit.residuals(), *fit.predict_interval(frame)
    return list(fit.params), [fit.cov, *tables, *rows, test, fit.wald_test("x"), fit.score(frame)]


@pytest.mark.parametrize("name", ["ordered", "masses", *exhaustive("cubic")])
def test_a_regression_is_the_same_in_any_layout(name, frame, monkeypatch):
    names, usual = figures(frame, *MODELS[name])
    shuffled = ("one", "gamma", "delta", "concentration", "zero", "location")
    monkeypatch.setattr(predictors, "_ORDER", shuffled)
    other_names, others = figures(frame, *MODELS[name])
    assert other_names == names
    for other, figure in zip(others, usual, strict=True):
        assert_allclose(other, figure, rtol=1e-5, atol=1e-8)


def test_the_order_of_a_regressions_params_means_nothing(frame):
    fit = jb.regress("ends ~ x | z", frame, "beta", boundary="inflate")
    turned = dataclasses.replace(fit, params=dict(reversed(fit.params.items())))
    assert turned.stderr == fit.stderr
    assert turned.wald_test("x") == fit.wald_test("x")
    assert_allclose(turned.predict_interval(), fit.predict_interval(), rtol=0)
    assert_allclose(pickle.loads(pickle.dumps(turned)).predict(), fit.predict(), rtol=0)


def test_a_new_link_is_one_entry(frame, monkeypatch):
    """That of Student's t on two degrees of freedom."""

    def logs(z):
        half = z / (2 * xp.sqrt(2 + z * z))
        tails = xp.log(0.5 + half), xp.log(0.5 - half)
        return links.LinkLogs(*tails, -1.5 * xp.log(2 + z * z), -3 * z / (2 + z * z))

    link = links.Link(lambda p: (2 * p - 1) / xp.sqrt(2 * p * (1 - p)), logs)
    monkeypatch.setitem(links.LINKS, "student", link)
    fit = jb.regress("y ~ x", frame, "beta", link="student")

    def loss(at):
        mean, total = stats.t.cdf(at[0] + at[1] * frame.x, 2), np.exp(at[2])
        return -stats.beta.logpdf(frame.y, mean * total, (1 - mean) * total).sum()

    best = optimize.minimize(loss, [0, 0, 2], method="Nelder-Mead", tol=1e-9)
    assert_allclose(list(fit.params.values()), best.x, atol=1e-6)
    assert_allclose(fit.predict(), stats.t.cdf(fit.predict(kind="link"), 2))


@register_kind
@dataclasses.dataclass(frozen=True, eq=False)
class Sides(Observed):
    """Only whether each value is above a threshold of its own."""

    threshold: np.ndarray
    is_above: np.ndarray  # 0 or 1

    kind, cost = "sides", 4

    def _tails(self, law):
        tail = rough_tail(law, self.threshold)
        return tail.log_lower(), tail.mirrored().log_lower()

    def terms(self, law):
        below, above = self._tails(law)
        return jnp.where(self.is_above > 0, above, below), jnp.zeros_like(below)

    def log_tails(self, law):
        (below, above), is_above = self._tails(law), self.is_above > 0
        return jnp.where(is_above, below, -jnp.inf), jnp.where(is_above, -jnp.inf, above)

    def span(self):
        is_above = self.is_above > 0
        return Span(xp.where(is_above, self.threshold, 0), xp.where(is_above, 1, self.threshold))

    def redrawn(self, x, generator):
        return Sides(self.threshold, 1.0 * (x > self.threshold))


@pytest.mark.slow
def test_a_new_kind_of_observation_is_one_class(frame):
    threshold = np.linspace(0.1, 0.9, len(frame))
    sides = Sides(threshold, 1.0 * (frame.y.to_numpy() > threshold))
    data = Observations(sides, np.ones(len(frame)), np.ones(len(frame), bool), DataScale())
    model = Specification.of("beta", None, None)
    fit = pickle.loads(pickle.dumps(model.fit(model.problem(data), data.scale, None)))

    same = jb.fit_intervals(*sides.span(), "beta", prior=None)
    assert_allclose(fit.log_likelihood, same.log_likelihood, rtol=1e-10)
    assert_allclose(fit.to_pandas(), same.to_pandas(), rtol=1e-5)
    assert fit.summary() == same.summary()
    assert len(fit.plot().axes) == 2
    plt.close("all")


def test_a_rough_span_puts_no_row_on_a_point_mass():
    sides = Sides(np.array([0.0, 0.5, 1]), np.array([0.0, 1, 1]))
    assert sides.outcome().between.all()


def test_a_kind_is_found_by_its_own_name():
    class Derived(Sides):
        kind = "derived"

    class Unnamed(Sides):
        pass

    assert (Observed.named("derived"), Observed.named("sides")) == (Derived, Sides)
    with pytest.raises(ValueError, match="later jaxbeta"):
        Observed.named("unheard of")
