"""``posterior_counts``: its evidence, intervals and speed, and how it predicts real counts.

Name any of accuracy, coverage, speed, simplified and prediction. All five take about two hours.
"""

import sys
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS
from scipy import special, stats

import jaxbeta as jb
from benchmarks.count_sets import count_sets
from benchmarks.defaults.rates import UNIFORM_MEAN
from benchmarks.timing import race, seconds
from references import in_numpy, posteriors

FAMILIES = ("beta", "scbeta")
TRUTHS = {
    "Beta(15, 45)": stats.beta(15, 45).ppf,
    "Beta(1, 9)": stats.beta(1, 9).ppf,
    "logit-t, 3 degrees": lambda q: special.expit(stats.t(3, -1, 0.4).ppf(q)),
    "two clusters": lambda q: np.where(q < 0.7, 0.15, 0.4) + 0.05 * q,
}


def simulated(units, truth, generator):
    trials, rates = generator.integers(20, 141, units), truth(generator.random(units))
    return generator.binomial(trials, rates), trials, rates


def accuracy():
    """Units of 12 trials, for which the brute force needs no inner quadrature."""
    generator = np.random.default_rng(0)
    for units in (2, 30, 1000, 10_000):
        rates = in_numpy.forward(generator.beta(3, 9, units), 0.3, 0.7)
        successes, weights = np.unique(generator.binomial(12, rates), return_counts=True)
        rows, misses = np.c_[successes, 0 * successes + 12], []
        for family in ("beta", "qbeta", "sqbeta", "cbeta", "scbeta"):
            options = {"size": 16, "points": 45} if units < 1000 else {"size": 56, "points": 21}
            true, _, _ = posteriors.brute_force(
                family, rows, weights, kind=posteriors.of_counts, **options
            )
            post = jb.posterior_counts(successes, 12, family, weights=weights)
            misses.append(f"{family} {post.log_evidence - true:+.3f}")
        print(f"{units} units:", ", ".join(misses), flush=True)


def coverage(cubic_repeats=80):
    """Of 95% intervals, for a new rate and for each unit's own.

    SC-beta is slower, so it is compared with the beta on the first few data sets.
    """

    def covered(family, truth, successes, trials, rates):
        post = jb.posterior_counts(successes, trials, family)
        new = np.asarray(post.distribution.icdf(np.array([0.025, 0.975])))
        own = [post.shrunken_quantile(q) for q in (0.025, 0.975)]
        pairs = (new, truth((np.arange(2000) + 0.5) / 2000)), (own, rates)
        return [np.mean((low < x) & (x < high)) for (low, high), x in pairs]

    for name, truth in TRUTHS.items():
        for units, repeats in {4: 1200, 8: 1200, 30: 300}.items():
            generator = np.random.default_rng(units)
            sets = [simulated(units, truth, generator) for _ in range(repeats)]
            plain = np.array([covered("beta", truth, *each) for each in sets])
            cubic = np.array([covered("scbeta", truth, *each) for each in sets[:cubic_repeats]])
            figures = *plain.mean(axis=0), *np.mean(cubic - plain[:cubic_repeats], axis=0)
            text = "beta {:.3f}, {:.3f}; SC-beta {:+.3f}, {:+.3f} from those".format(*figures)
            print(f"{name}, {units} units: {text}", flush=True)


def hierarchy(family, successes, trials):
    """In the form that suits NUTS: the beta's rates are summed out, and SC-beta's are drawn."""
    mean = numpyro.sample("mean", dist.Uniform())
    total = jnp.exp(numpyro.sample("s", dist.Normal(3, 3)))
    shapes = mean * total, (1 - mean) * total
    if family == "beta":
        numpyro.sample("successes", dist.BetaBinomial(*shapes, trials), obs=successes)
        return
    gamma, delta = (numpyro.sample(name, dist.Uniform()) for name in ("gamma", "delta"))
    with numpyro.plate("units", len(trials)):
        rates = numpyro.sample("rates", jb.SCBeta(*shapes, gamma, delta))
        numpyro.sample("successes", dist.Binomial(trials, rates), obs=successes)


def nuts_seconds(model):
    """For 1,000 effective draws of the slowest parameter, with no compilation or warm-up."""
    kernel = NUTS(model, dense_mass=True)
    sampler = MCMC(kernel, num_warmup=1000, num_samples=1, progress_bar=False)
    sampler.run(jax.random.key(0))

    @jax.jit
    def draws(state):
        def step(state, _):
            state = kernel.sample(state, (), {})
            return state, state.z

        return jax.lax.scan(step, state, length=20_000)[1]

    chains = draws(sampler.last_state).values()
    least = min(effective_sample_size(np.asarray(z)[None]).min() for z in chains)
    return seconds(draws, sampler.last_state) * 1000 / least


def speed():
    for name in ("Beta(15, 45)", "Beta(1, 9)"):
        successes, trials, _ = simulated(30, TRUTHS[name], np.random.default_rng(0))
        for family in FAMILIES:
            call = partial(jb.posterior_counts, successes, trials, family)
            ours = np.median([seconds(call) for _ in range(31)][1:])
            theirs = nuts_seconds(partial(hierarchy, family, successes, trials))
            print(f"{name}, {family}: {ours:.3f} s, which is {ours / theirs:.3f} of NUTS's")
    generator = np.random.default_rng(0)
    trials = generator.integers(20, 2000, 10_000)
    successes = generator.binomial(trials, generator.beta(3, 9, len(trials)))
    for family in FAMILIES:
        times = [seconds(jb.posterior_counts, successes, trials, family) for _ in range(2)]
        print(f"10,000 units, {family}: {times[1]:.1f} s")


def gradients(distribution, x):
    """Many in one compiled loop, as in a sampler, so that a call's cost does not hide theirs."""
    with_slope = jax.value_and_grad(lambda x: distribution.log_prob(x).sum())
    loop = jax.jit(partial(jax.lax.fori_loop, 0, 2000, lambda _, x: x + 1e-9 * sum(with_slope(x))))
    loop(x)
    return partial(loop, x)


def simplified():
    """On the first 30 units of each real set. The divergence is by the midpoint rule."""
    steps = np.linspace(-6.5, 3.9, 8001)
    x, divergences, largest = special.expit(np.sinh(steps)), [], None
    widths = x * (1 - x) * np.cosh(steps) * (steps[1] - steps[0])
    for successes, trials in count_sets().values():
        post = jb.posterior_counts(successes[:30], trials[:30])
        simpler = post.simplified()
        a, b = simpler.members.T[:2]
        ours = special.logsumexp(stats.beta.logpdf(x[:, None], a, b) + simpler.log_weights, axis=1)
        full = np.asarray(post.distribution.log_prob(x))
        divergences.append((np.exp(full) * (full - ours - 1) + np.exp(ours)) @ widths)
        largest = max(largest or simpler, simpler, key=lambda d: len(d.members))
    print(f"largest divergence {max(divergences):.4f}, most betas {len(largest.members)}")
    for shape in ((), (100,)):
        x = jnp.asarray(np.random.default_rng(0).uniform(0.1, 0.5, shape))
        ours, theirs = race(gradients(largest, x), gradients(jb.SCBeta(3, 9, 0.3, 0.7), x), 9)
        print(f"the gradient at {x.size}: {ours / theirs:.1f} times SC-beta's")


@jax.jit
def log_chance(prior, successes, trials):
    return jb.CompoundBinomial(prior, trials, validate_args=False).log_prob(successes)


def held_out_score(method, successes, trials):
    """The mean for a unit. Up to 30 are left out one at a time, and more in ten folds."""
    folds, total = np.arange(len(trials)) % (len(trials) if len(trials) <= 30 else 10), 0
    for fold in np.unique(folds):
        prior = method(successes[folds != fold], trials[folds != fold]).distribution
        pairs = zip(successes[folds == fold], trials[folds == fold], strict=True)
        total += sum(float(log_chance(prior, *pair)) for pair in pairs)
    return total / len(trials)


def prediction():
    methods = {
        f"{function.__name__}, {family}": partial(function, family=family, prior=prior)
        for function, prior in ((jb.fit_counts, None), (jb.posterior_counts, UNIFORM_MEAN))
        for family in FAMILIES
    }
    sizes, scores = [], []
    for name, counts in count_sets().items():
        kept = np.random.default_rng(0).permutation(len(counts[0]))[:200]
        sizes.append(len(kept))
        scores.append([held_out_score(m, *np.array(counts)[:, kept]) for m in methods.values()])
        print(name, len(kept), np.round(scores[-1], 4), flush=True)
    sizes, (fit, cubic_fit, post, cubic_post) = np.array(sizes), np.transpose(scores)
    contrasts = {
        "beta posterior, over the beta fit": post - fit,
        "SC-beta posterior, over the beta fit": cubic_post - fit,
        "SC-beta fit, over the beta fit": cubic_fit - fit,
        "SC-beta posterior, over the beta posterior": cubic_post - post,
    }
    for low, high in ((0, 12), (12, 30), (30, 100), (100, 200)):
        chosen = (sizes > low) & (sizes <= high)
        print(f"{low + 1} to {high} units, {chosen.sum()} sets: share won, median, worst, best")
        for name, gains in contrasts.items():
            figures = np.mean(gains[chosen] > 0), *np.quantile(gains[chosen], [0.5, 0, 1])
            print("  {}: {:.0%}, {:+.3f}, {:+.3f}, {:+.3f}".format(name, *figures))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    parts = accuracy, coverage, speed, simplified, prediction
    for part in [part for part in parts if part.__name__ in sys.argv] or parts:
        part()
