"""One table of speed ratios, on the default device. Arguments choose groups of rows, or a type."""

import os
import sys
import time
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import NUTS
from scipy import special, stats
from tensorflow_probability.substrates import jax as tfp

import jaxbeta as jb
from benchmarks import peers
from benchmarks.lbfgs import lbfgs_fit
from benchmarks.scale import regression, regression_data, statsmodels
from benchmarks.timing import compiled, race, seconds
from references import datasets, in_numpy

KEY = jax.random.key(0)
THETA = datasets.PAPER_FITS["cbeta"]["bodyfat"]
TYPES = ("float64", "float32")
WIDTHS = (44, 24, 8, 10, 10, 9, 12)


def show(*cells):
    print(
        "".join(
            f"{cell:{'<' if i < 2 else '>'}{width}}"
            for i, (cell, width) in enumerate(zip(cells, WIDTHS, strict=True))
        ),
        flush=True,
    )


def report(work, peer, times, compile_time):
    ours, theirs = times
    bits = "float64" if jax.config.jax_enable_x64 else "float32"
    show(
        work,
        peer,
        bits,
        f"{1e3 * ours:.4g}",
        f"{1e3 * theirs:.4g}",
        f"{theirs / ours:.3g}",
        f"{compile_time:.1f}",
    )


def against(work, peer, ours, theirs, *arguments, rounds=15):
    arguments = jax.device_put(arguments)
    call, compile_time = compiled(ours, *arguments)
    report(work, peer, race(call, compiled(theirs, *arguments)[0], rounds), compile_time)
    return call, compile_time


def densities():
    def ours(theta, x):
        return jb.CBeta(*theta).log_prob(x)

    def theirs(theta, x):
        return dist.Beta(*theta[:2]).log_prob(x)

    x = datasets.simulated(10**6)
    against("CBeta.log_prob, 1e6", "NumPyro Beta", ours, theirs, THETA, x)
    against(
        "  with its gradient", "NumPyro Beta", with_gradient(ours), with_gradient(theirs), THETA, x
    )


def rows():
    """Parameters that differ from row to row, as in a regression or a network."""
    x, generator = datasets.simulated(10**5), np.random.default_rng(0)
    theta = tuple(value * generator.uniform(0.8, 1.2, len(x)) for value in THETA)
    located = generator.uniform(0.1, 0.4, len(x)), 12.0, 0.34, 0.73
    for work, ours, theirs, parameters in (
        ("SCBeta with gradient, 1e5 rows", jb.SCBeta, dist.Beta, theta),
        ("  from_mean", jb.SCBeta.from_mean, dist.BetaProportion, located),
    ):
        against(
            work,
            f"NumPyro {theirs.__name__}",
            with_gradient(lambda theta, x, ours=ours: ours(*theta).log_prob(x)),
            with_gradient(lambda theta, x, theirs=theirs: theirs(*theta[:2]).log_prob(x)),
            parameters,
            x,
        )


def policies():
    """The gradients that a policy takes at each step, on 2,048 × 6 actions."""
    generator = np.random.default_rng(0)
    outputs, old = generator.normal(size=(2, 2048, 6, 4)) + np.array([1, 1, 0, 0])
    actions = generator.random((2048, 6))

    def numpyros(outputs):
        return dist.Beta(jnp.exp(outputs[..., 0]), jnp.exp(outputs[..., 1]))

    def with_entropy(policy, outputs, actions):
        return policy(outputs).log_prob(actions) + policy(outputs).entropy()

    def divergence(policy, outputs, old):
        return dist.kl_divergence(policy(outputs), policy(old))

    for family in (jb.CBeta, jb.SCBeta):
        for work, loss, other in (
            (f"{family.__name__} policy: log-density and entropy", with_entropy, actions),
            ("  KL divergence from another", divergence, old),
        ):
            ours, theirs = (
                with_gradient(partial(loss, policy))
                for policy in (family.from_unconstrained, numpyros)
            )
            against(work, "NumPyro Beta", ours, theirs, outputs, other)
            memory = jax.jit(ours).lower(outputs, other).compile().memory_analysis()
            print(f"    with {memory.temp_size_in_bytes / 1e6:.0f} MB of temporaries")


def with_gradient(function):
    return jax.value_and_grad(lambda theta, x: jnp.sum(function(theta, x)))


def tails():
    x, q = datasets.simulated(10**5), np.random.default_rng(0).random(10**5)
    for method, their_method, by_scipy, values in (
        ("cdf", "cdf", special.betainc, x),
        ("icdf", "quantile", special.betaincinv, q),
    ):

        def ours(theta, x, method=method):
            return getattr(jb.CBeta(*theta), method)(x)

        def theirs(theta, x, method=their_method):
            return getattr(tfp.distributions.Beta(*theta[:2]), method)(x)

        theta = tuple(jnp.array(THETA))
        call, compile_time = against(
            f"CBeta.{method}, 1e5", "TFP Beta", ours, theirs, theta, values, rounds=5
        )
        if jax.config.jax_enable_x64:
            report(
                f"CBeta.{method}, 1e5",
                "SciPy beta",
                race(call, partial(by_scipy, *THETA[:2], values), 5),
                compile_time,
            )
        if method == "cdf":
            against(
                "  its parameter gradient",
                "TFP Beta",
                with_gradient(ours),
                with_gradient(theirs),
                theta,
                x,
                rounds=5,
            )


def sampling():
    cases = {"CBeta": (jb.CBeta, THETA)}
    cases |= {
        f"SCBeta, {name}": (jb.SCBeta, theta)
        for name, theta in datasets.PAPER_FITS["scbeta"].items()
    }
    cases |= {
        f"SCBeta{theta}": (jb.SCBeta, theta)
        for theta in [(500, 500, 0.5, 0.999), (1e6, 1e6, 0.5, 1), (0.01, 1e3, 0, 0.5)]
    }
    for label, (family, theta) in cases.items():
        call, compile_time = compiled(
            lambda theta, key, family=family: family(*theta).sample(key, (10**5,)),
            *jax.device_put((tuple(map(float, theta)), KEY)),
        )
        times = race(call, partial(np.random.default_rng(0).beta, *theta[:2], 10**5), 9)
        report(f"sample 1e5, {label}".replace("000000.0", "e6"), "NumPy beta", times, compile_time)


def fitting():
    x, rounds = datasets.simulated((1000, 250)), 5
    for family in ("cbeta", "scbeta"):
        plain = partial(jb.fit_batch, jax.device_put(x), family)
        calls = {
            f"1,000 {family} fits of 250": plain,
            '  with prior="weak"': partial(plain, prior="weak"),
        }
        firsts = list(map(seconds, calls.values()))
        jitted, jit_time = compiled(partial(jb.fit_batch, family=family), jax.device_put(x))
        calls["  inside an outer jit"] = jitted

        # The peer takes a share of the rows in each round, in turn with our whole batch.
        peers.papers_sequence(x[0], True)
        found, theirs, ours = [], [], []
        for share in np.split(x, rounds):
            start = time.perf_counter()
            found += [peers.papers_sequence(row, family == "cbeta") for row in share]
            theirs.append(rounds * (time.perf_counter() - start))
            ours.append(list(map(seconds, calls.values())))
        ours, theirs = np.median(ours, axis=0), np.median(theirs)
        compile_times = [*(firsts - ours[:2]), jit_time]
        for work, warm, compile_time in zip(calls, ours, compile_times, strict=True):
            report(work, "SciPy and Numba loop", (warm, theirs), compile_time)

        best, gamma, delta = np.array(found).T[..., None]
        slopes = in_numpy.slope(in_numpy.inverse(x, gamma, delta), gamma, delta)
        spikes = (family == "cbeta") & (delta > 0.5) & (slopes < 0.01)
        as_good = np.asarray(plain().log_likelihood) > best[:, 0] - 0.01
        print(
            f"  within 0.01 of the peer or above: {as_good.mean():.1%}; "
            f"{(as_good | spikes.any(axis=1)).mean():.1%} apart from its spikes"
        )
        if family == "cbeta" and jax.config.jax_enable_x64:
            theirs = seconds(
                compiled(jax.vmap(partial(lbfgs_fit, jb.densities.cbeta_logpdf)), x)[0]
            )
            report(
                "1,000 cbeta fits of 250",
                "vmap of optax.lbfgs",
                (ours[0], theirs),
                compile_times[0],
            )

    x = datasets.simulated((10_000, 250))
    call, compile_time = compiled(partial(jb.fit_batch, family="beta"), jax.device_put(x))
    times = race(call, lambda: [stats.beta.fit(row, floc=0, fscale=1) for row in x], 2)
    report("10,000 beta fits of 250", "scipy.stats.beta.fit", times, compile_time)


def single():
    """These compute in float64 whatever JAX's setting."""
    if not jax.config.jax_enable_x64:
        return
    x = datasets.simulated(10**6)
    by_scipy = partial(stats.beta.fit, x, floc=0, fscale=1)
    for work, peer, ours, theirs in (
        ("fit, SC-beta, 1e6 values", "scipy.stats.beta.fit", partial(jb.fit, x), by_scipy),
        (
            "regress, SC-beta, 1e5 rows",
            "statsmodels' beta",
            regression(10**5, "scbeta"),
            statsmodels(10**5),
        ),
    ):
        first, _ = seconds(ours), theirs()
        times = race(ours, theirs, 15)
        report(work, peer, times, first - times[0])


def leapfrog(model, cubic):
    """A call that takes 100 NUTS draws, its number of steps, and the time taken to compile it."""
    kernel = NUTS(model, step_size=1e-3, adapt_step_size=False, max_tree_depth=6)
    state = kernel.init(KEY, 0, model_args=(cubic,), model_kwargs={})

    def advance(state, _):
        state = kernel.sample(state, (cubic,), {})
        return state, state.num_steps

    call, compile_time = compiled(
        lambda state: jax.lax.scan(advance, state, length=100)[1].sum(), state
    )
    return call, int(call()), compile_time


def nuts():
    x = jnp.asarray(datasets.simulated(1000))
    covariates, y = map(jnp.asarray, regression_data(1000))

    def map_parameters():
        return numpyro.sample("map", dist.Beta(4.0, 4.0).expand([2]).to_event())

    def one_law(cubic):
        shapes = numpyro.sample("shapes", dist.LogNormal(1.5, 1).expand([2]).to_event())
        law = jb.SCBeta(*shapes, *map_parameters()) if cubic else dist.Beta(*shapes)
        numpyro.sample("x", law, obs=x)

    def with_covariates(cubic):
        slopes = numpyro.sample("slopes", dist.Normal(0, 0.3).expand([10]).to_event())
        mean = jax.nn.sigmoid(numpyro.sample("intercept", dist.Normal()) + covariates @ slopes)
        located = mean, numpyro.sample("concentration", dist.LogNormal(3, 1))
        if cubic:
            numpyro.sample("y", jb.SCBeta.from_mean(*located, *map_parameters()), obs=y)
        else:
            numpyro.sample("y", dist.BetaProportion(*located), obs=y)

    for work, peer, model in (
        ("NUTS leapfrog step, SCBeta, 1,000 points", "NumPyro Beta", one_law),
        ("  in a regression on 10 covariates", "NumPyro BetaProportion", with_covariates),
    ):
        calls, steps, (compile_time, _) = zip(
            leapfrog(model, True), leapfrog(model, False), strict=True
        )
        report(work, peer, np.divide(race(*calls, 5), steps), compile_time)


if __name__ == "__main__":
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, {os.cpu_count()} cores")
    show("work", "peer", "type", "ours, ms", "peer, ms", "speed-up", "compile, s")
    for x64 in [bits == "float64" for bits in TYPES if bits in sys.argv] or (True, False):
        jax.config.update("jax_enable_x64", x64)
        for group in (densities, rows, policies, tails, sampling, fitting, single, nuts):
            if group.__name__ in (set(sys.argv[1:]) - set(TYPES) or [group.__name__]):
                group()
                jax.clear_caches()
