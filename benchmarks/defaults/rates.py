"""A posterior's prior, on rare rates and on real columns; and the intervals of shrunken rates."""

import itertools
import math

import jax
import numpy as np
import numpyro.distributions as dist
from scipy import stats

import jaxbeta as jb
from benchmarks.columns import reference_columns
from benchmarks.defaults import COVERS, Figure
from benchmarks.defaults.regressions import TRUTHS, responses

UNIFORM_MEAN = {"mean": dist.Beta(1.0, 1.0), "concentration": dist.LogNormal(3.0, 3.0)}
CUBICS = [name for name in TRUTHS if name != "beta"]
RARE = stats.beta(5, 5e5)
_HELD = 60  # values of each column


def new_rare_rate(units, count):
    """The chance that a new unit's rate is in its 95% interval, with a million trials for each."""
    generator = np.random.default_rng(units)

    def chance():
        successes = generator.binomial(10**6, RARE.rvs(units, generator))
        predictive = jb.posterior_counts(successes, 10**6, "beta").distribution
        return np.diff(RARE.cdf(predictive.icdf(np.array([0.025, 0.975]))))

    value = float(np.mean([chance() for _ in range(count)]))
    return Figure("a new unit's interval covers", f"{units} rates near 1e-5", value, COVERS)


def own_rates(truths, units, count, family="scbeta", trials=(20, 141)):
    """The shares of 95% intervals that hold each unit's rate, and that hold its estimate."""
    generator = np.random.default_rng(units)

    def holds(truth):
        rates, sizes = (
            responses(truth, np.zeros(units), generator),
            generator.integers(*trials, units),
        )
        fit = jb.fit_counts(generator.binomial(sizes, rates), sizes, family)
        low, high = map(fit.shrunken_quantile, (0.025, 0.975))
        return [(low < x) & (x < high) for x in (rates, fit.shrunken)]

    rate, estimate = np.hstack([*map(holds, itertools.islice(itertools.cycle(truths), count))])
    truth = "the paper's cubics" if truths == CUBICS else ", ".join(truths)
    setting = f"{units} units, {truth}"
    yield Figure.share("shrunken_quantile covers", setting, rate, COVERS)
    yield Figure.share("shrunken_quantile holds shrunken", setting, estimate, (0.99, 1))


def parameters(truth, size, count):
    """The least coverage among a posterior's 95% intervals."""
    x = responses(truth, np.zeros((count, size)), np.random.default_rng(size))
    with jax.enable_x64():
        intervals = jax.device_get(jb.posterior_batch(x).interval())
    pairs = zip(("alpha", "beta", "gamma", "delta"), TRUTHS[truth][1], strict=True)
    holds = [(intervals[name][0] < true) & (true < intervals[name][1]) for name, true in pairs]
    setting = f"{size} values, {truth}"
    return Figure.share("a posterior's worst interval covers", setting, min(holds, key=sum), COVERS)


def prediction(size, splits, family="scbeta"):
    """The default prior's gain over ``UNIFORM_MEAN``, in the log-density of a held-out value."""
    generator = np.random.default_rng(size)
    columns = [x for x in reference_columns().values() if len(x) >= size + 20]
    rows = [generator.permutation(x) for x in columns for _ in range(splits)]
    train = np.array([row[:size] for row in rows])
    held = np.array([np.resize(row[size:], _HELD) for row in rows])
    with jax.enable_x64():
        default, uniform = (
            np.asarray(jb.posterior_batch(train, family, prior=prior).distribution.log_prob(held.T))
            for prior in ("auto", UNIFORM_MEAN)
        )
    # A split whose values are all tied has no posterior.
    gains = np.nanmean(np.mean(default - uniform, axis=0).reshape(-1, splits), axis=1)
    measure, setting = "gain over a uniform mean", f"{size} values of {len(columns)} real columns"
    yield Figure(f"{measure}, on average", setting, float(gains.mean()), (-0.001, math.inf))
    yield Figure(f"{measure}, at worst", setting, float(gains.min()))


def figures(scale):
    for units in (5, 8):
        yield new_rare_rate(units, math.ceil(200 * scale))
    for truths, units in itertools.product((["beta"], CUBICS), (6, 8, 30)):
        yield from own_rates(truths, units, math.ceil(320 * scale))
    for truth in ("beta", "scbeta bodyfat", "scbeta hba1c"):
        yield parameters(truth, 20, math.ceil(780 * scale))
    for size in (20, 50):
        yield from prediction(size, math.ceil(16 * scale))
