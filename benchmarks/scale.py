"""Time and peak memory at full size and at a tenth of it, each in a process of its own."""

import resource
import subprocess
import sys
import time
import warnings

import jax
import numpy as np

import jaxbeta as jb
from references import datasets
from references.datasets import simulated_counts


def many(size):
    return lambda: jb.fit_many(
        (datasets.simulated(250, seed) for seed in range(size)), "scbeta", progress=False
    )


def long(size):
    x = datasets.simulated(size)
    return lambda: jb.fit(x, "scbeta")


def regression_data(size):
    generator = np.random.default_rng(0)
    covariates = generator.normal(size=(size, 10))
    mean = 1 / (1 + np.exp(1 - covariates @ np.linspace(-0.2, 0.2, 10)))
    return covariates, generator.beta(20 * mean, 20 * (1 - mean))


def regression(size, family):
    covariates, y = regression_data(size)
    frame = {f"x{k}": column for k, column in enumerate(covariates.T)}
    return lambda: jb.regress("y ~ " + " + ".join(frame), frame | {"y": y}, family)


def statsmodels(size):
    from statsmodels.othermod.betareg import BetaModel

    covariates, y = regression_data(size)
    return lambda: BetaModel(y, np.c_[np.ones(size), covariates]).fit(disp=False).bse


def batch_of_counts(size):
    """Rows of 16 counts, fitted with three coefficients and then tested."""
    samples, y, trials = simulated_counts(size)
    return lambda: jax.block_until_ready(
        jb.regress_batch("~ case + cell", samples, y, trials=trials).test("cell")
    )


# Each job: how to set it up, its full size, and the size that compiles the same code, if smaller.
JOBS = {
    "fit_many": (many, 10**5, 1024),
    "fit": (long, 10**7, None),
    "regress-beta": (lambda size: regression(size, "beta"), 10**5, None),
    "statsmodels": (statsmodels, 10**5, None),
    "regress-scbeta": (lambda size: regression(size, "scbeta"), 10**5, None),
    "regress_batch": (batch_of_counts, 500_000, None),
}


def measure(name, size):
    build, _, warm_up = JOBS[name]
    build(warm_up or size)()
    job, start = build(size), time.perf_counter()
    job()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    print(time.perf_counter() - start, peak / 1e9)


def report(names):
    print(f"{'job':16}{'size':>10}{'warm, s':>10}{'a tenth, s':>12}{'ratio':>8}{'peak, GB':>10}")
    for name in names:
        size = JOBS[name][1]
        command = [sys.executable, "-m", "benchmarks.scale", "--measure", name]
        (tenth, _), (full, peak) = (
            map(float, subprocess.check_output([*command, str(n)]).split())
            for n in (size // 10, size)
        )
        print(
            f"{name:16}{size:>10}{full:>10.2f}{tenth:>12.2f}{full / tenth:>8.1f}{peak:>10.2f}",
            flush=True,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:2] == ["--measure"]:
        measure(sys.argv[2], int(sys.argv[3]))
    else:
        report(sys.argv[1:] or JOBS)
