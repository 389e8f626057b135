"""The posterior against a brute-force integral, and its speed against NUTS and ``fit_batch``."""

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
from scipy import stats

import jaxbeta as jb
from benchmarks.timing import race, seconds
from references import datasets, in_numpy
from references.posteriors import brute_force


def accuracy():
    """Long samples are 100 quantiles with weights, and brute force looks only near their mass."""
    fat = datasets.bodyfat()["fat"].to_numpy()
    quantiles = in_numpy.forward(
        stats.beta.ppf((np.arange(100) + 0.5) / 100, 2.6, 10.9), 0.35, 0.64
    )
    cases = [(fat[:5], None), (fat[:30], None), (fat, None)]
    cases += [(quantiles, np.full(100, n / 100)) for n in (10**4, 10**5)]
    for family in ("cbeta", "scbeta"):
        for x, weights in cases:
            post, box = jb.posterior(x, family, weights=weights), (0, 1, 0, 1)
            if weights is not None:
                ranges = [post.interval()[name] for name in ("gamma", "delta")]
                box = np.clip([end for a, b in ranges for end in (2 * a - b, 2 * b - a)], 0, 1)
            log_evidence, means, _ = brute_force(family, x, weights, size=60, box=box)
            miss = np.abs(np.array(list(post.params.values())) - means)[2:].max()
            print(
                f"{family:7} n = {post.n:<7.0f} {post.status}:",
                f"evidence {post.log_evidence - log_evidence:+.4f}, means {miss:.4f}",
                flush=True,
            )


def model(x):
    mean = numpyro.sample("mean", dist.Uniform())
    total = jnp.exp(numpyro.sample("s", dist.Normal(3, 3)))
    gamma, delta = (numpyro.sample(name, dist.Uniform()) for name in ("gamma", "delta"))
    numpyro.sample("x", jb.SCBeta(mean * total, (1 - mean) * total, gamma, delta), obs=x)


def speed():
    x = jnp.asarray(datasets.simulated((256, 250)))
    calls = [partial(function, x) for function in (jb.posterior_batch, jb.fit_batch)]
    ours, fitting = (time / len(x) for time in race(*calls, rounds=3))
    print(
        f"posterior_batch: {1e3 * ours:.1f} ms a data set, {ours / fitting:.1f} times fit_batch's"
    )

    kernel = NUTS(model, dense_mass=True)
    sampler = MCMC(kernel, num_warmup=1000, num_samples=1, progress_bar=False)
    sampler.run(jax.random.key(0), x[0])

    @jax.jit
    def draws(state):
        def step(state, _):
            state = kernel.sample(state, (x[0],), {})
            return state, state.z

        return jax.lax.scan(step, state, length=20_000)[1]

    least = min(
        effective_sample_size(np.asarray(z)[None]) for z in draws(sampler.last_state).values()
    )
    theirs = seconds(draws, sampler.last_state) * 1000 / least
    print(f"warm NUTS: {theirs:.2f} s for 1,000 effective draws, {theirs / ours:.0f} times ours")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    for part in [part for part in (accuracy, speed) if part.__name__ in sys.argv] or (
        accuracy,
        speed,
    ):
        part()
