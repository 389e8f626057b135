"""Speed, compile time and peak memory on the device that JAX finds, within eight minutes.

It needs only jaxbeta and its ``formula`` extra. Peak memory is the compiler's account of a
program's arguments, results and temporaries.
"""

import argparse
import time
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import jaxbeta as jb
from benchmarks.lbfgs import lbfgs_fit
from benchmarks.timing import race, seconds
from references.datasets import simulated_counts

THETA = 2.6116, 10.9491, 0.3539, 0.6374  # the paper's C-beta fit to body fat
LENGTH, DISTINCT_ROWS = 250, 10_000
POINTS = 10**6 if jax.default_backend() == "cpu" else 10**7
DEADLINE = time.monotonic() + 450
LONGEST_COMPILATION = 45  # seconds
GIGABYTES = (jax.devices()[0].memory_stats() or {}).get("bytes_limit", np.inf) / 1e9


class Program(NamedTuple):
    run: object
    compile_time: float
    gigabytes: float

    @classmethod
    def of(cls, function, *arguments):
        start = time.perf_counter()
        executable = jax.jit(function).lower(*arguments).compile()
        elapsed, memory = time.perf_counter() - start, executable.memory_analysis()
        parts = (
            getattr(memory, f"{part}_size_in_bytes") for part in ("argument", "output", "temp")
        )
        return cls(partial(executable, *arguments), elapsed, sum(parts) / 1e9)


def show(work, *cells):
    texts = (cell if isinstance(cell, str) else f"{cell:.3g}" for cell in cells)
    print(f"{work:34}", *(f"{text:>11}" for text in texts), flush=True)


def has_time_for(work, compilations, expected=0):
    if time.monotonic() + compilations * LONGEST_COMPILATION + expected < DEADLINE:
        return True
    show(work, "left out, to end within eight minutes")
    return False


def simulated(rows, dtype):
    p = np.random.default_rng(0).beta(*THETA[:2], (min(rows, DISTINCT_ROWS), LENGTH))
    distinct = jb.cubic.forward(p.astype(dtype), *THETA[2:])
    return jnp.tile(distinct, (-(-rows // len(p)), 1))[:rows]


def kernels(points, dtype, names):
    work = {
        "log_prob": lambda law, theta, x: law(*theta).log_prob(x),
        "gradient": jax.grad(lambda law, theta, x: law(*theta).log_prob(x).sum(), 1),
        "cdf": lambda law, theta, x: law(*theta).cdf(x),
        "sample": lambda law, theta, x: law(*theta).sample(jax.random.key(0), x.shape),
    }
    print(f"\nSC-beta on {points:,} points in {dtype}, beside NumPyro's plain beta")
    show("", "ours, ms", "speed-up", "compile, s", "peak, GB")
    x, theta = simulated(points // LENGTH, dtype).ravel(), jnp.array(THETA, dtype)
    for name in names or work:
        if has_time_for(name, 1):
            ours, theirs = (
                Program.of(partial(work[name], law), theta, x)
                for law in (jb.SCBeta, lambda alpha, beta, *_: dist.Beta(alpha, beta))
            )
            times = race(ours.run, theirs.run, 5)
            show(name, 1e3 * times[0], times[1] / times[0], ours.compile_time, ours.gigabytes)


def batches(sizes, dtype, most_for_lbfgs):
    """A peer is timed on at most so many rows, and its time for more is in proportion."""
    print(f"\nSC-beta fits of {LENGTH} points in {dtype}, and their speed-up over two peers")
    show("rows", "ours, s", "CPU", "lbfgs", "compile, s", "peak, GB", "converged", "above lbfgs")
    if not has_time_for("all", 3):
        return
    x = jax.device_put(simulated(min(sizes[-1], DISTINCT_ROWS), dtype), jax.devices("cpu")[0])
    on_cpu = min(seconds(jb.fit_batch, x) for _ in range(3)) / len(x)
    by_lbfgs, per_row = 10 * on_cpu, on_cpu  # until they are measured
    for rows in sizes:
        is_timed = rows <= most_for_lbfgs
        if not has_time_for(f"{rows:,}", 1 + is_timed, rows * (4 * per_row + is_timed * by_lbfgs)):
            return
        x = simulated(rows, dtype)
        ours = Program.of(jb.fit_batch, x)
        if ours.gigabytes > GIGABYTES:
            show(f"{rows:,}", f"left out, since it needs {ours.gigabytes:.0f} GB")
            return
        fits = jax.block_until_ready(ours.run())
        per_row = np.median([seconds(ours.run) for _ in range(3)]) / rows
        if is_timed:
            peer = Program.of(jax.vmap(partial(lbfgs_fit, jb.densities.scbeta_logpdf)), x)
            start = time.perf_counter()
            heights = np.asarray(peer.run())
            by_lbfgs = (time.perf_counter() - start) / rows
        is_above = np.asarray(fits.log_likelihood)[: len(heights)] > heights + 0.05
        speeds = rows * per_row, on_cpu / per_row, by_lbfgs / per_row
        shares = (f"{np.mean(flags):.1%}" for flags in (np.asarray(fits.converged), is_above))
        show(f"{rows:,}", *speeds, ours.compile_time, ours.gigabytes, *shares)


def counts(sizes, names=None):
    """These are plain calls, as on a CPU they must be to use its cores. It gets the first size."""
    samples, successes, trials = simulated_counts(sizes[-1])
    work = {
        "fit_batch": lambda k, n: jb.fit_batch(k, "beta", trials=n),
        "posterior_batch": lambda k, n: jb.posterior_batch(k, "beta", trials=n),
        "learned prior": lambda k, n: jb.posterior_batch(k, "beta", trials=n, prior="learned"),
        "regress_batch and test": lambda k, n: jb.regress_batch(
            "~ case + cell", samples, k, trials=n
        ).test("cell"),
    }

    def first_and_warm(name, rows, device):
        data = jax.device_put((successes[:rows], trials[:rows]), device)
        with jax.default_device(device):
            return [seconds(work[name], *data) for _ in range(2)]

    print("\nBetas from rows of 16 counts, and their speed-up over the CPU")
    show("", "rows", "ours, s", "CPU", "first, s")
    for name in names or work:
        if has_time_for(name, 1):
            per_row = first_and_warm(name, sizes[0], jax.devices("cpu")[0])[1] / sizes[0]
            for rows in sizes:
                first, warm = first_and_warm(name, rows, jax.devices()[0])
                show(name, f"{rows:,}", warm, rows * per_row / warm, first)


def check_that_it_runs():
    kernels(10_000, "float32", ["log_prob", "gradient"])
    batches([20], "float32", 20)
    counts([20], ["regress_batch and test"])


def in_float32():
    kernels(POINTS, "float32", None)
    batches([10**3, 10**4, 10**5, 10**6], "float32", 10**4)


def in_float64():
    with jax.enable_x64(True):
        batches([10**3, 10**5], "float64", 10**3)
        kernels(POINTS, "float64", None)


if __name__ == "__main__":
    parts = {"float32": in_float32, "counts": partial(counts, [5000, 10**5]), "float64": in_float64}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="a quick check that it runs")
    parser.add_argument("--only", choices=parts, nargs="+", default=parts)
    options = parser.parse_args()
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}")
    for part in [check_that_it_runs] if options.small else map(parts.get, options.only):
        part()
