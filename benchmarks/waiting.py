"""First calls, each group in a new process with no compilation cache.

The unit is the time that the same process took to import NumPyro and optax.
"""

import json
import os
import subprocess
import sys
import time
import warnings

REPEATS = 5


def frame(rows, covariates):
    import numpy as np

    generator = np.random.default_rng(rows)
    x = generator.normal(size=(rows, covariates))
    mean = 1 / (1 + np.exp(1 - x @ np.linspace(0.3, -0.2, covariates)))
    y = generator.beta(20 * mean, 20 * (1 - mean))
    return {"y": y} | {f"x{k}": column for k, column in enumerate(x.T)}


def regressions(jb, family):
    yield f"first {family} regression, 40 rows", lambda: jb.regress("y ~ .", frame(40, 2), family)
    sizes = (150, 4), (600, 7), (1500, 11)
    yield "  three more", lambda: [jb.regress("y ~ .", frame(*size), family) for size in sizes]
    fit, other = (jb.regress("y ~ .", frame(rows, 2), family) for rows in (40, 300))
    yield "  first predict", lambda: fit.predict(frame(10, 2))
    yield "  first residuals", fit.residuals
    yield "  first plot", fit.plot
    yield "  all three at a new length", lambda: (other.predict(), other.residuals(), other.plot())


def exact(jb):
    fits = []
    yield "first fit", lambda: fits.append(jb.fit(frame(250, 1)["y"]))
    yield "  its first plot", fits[0].plot


def comparison(jb):
    yield "first compare", lambda: jb.compare(frame(250, 1)["y"])


def posterior(jb):
    yield "first posterior", lambda: jb.posterior(frame(250, 1)["y"])


def batch(jb):
    rows = frame(250_000, 1)["y"].reshape(1000, 250)
    yield "first fit_batch", lambda: jb.fit_batch(rows).status.block_until_ready()


def truncated(jb):
    law = jb.Truncated(jb.SCBeta(2.6, 9.7, 0.34, 0.73), 0.1, 0.3)
    yield "first Truncated variance", lambda: law.variance.block_until_ready()


def intervals(jb):
    cells = (50 * frame(250, 1)["y"]) // 1
    yield "first scbeta fit_intervals", lambda: jb.fit_intervals(cells / 50, (cells + 1) / 50)


def counts(jb):
    successes = (200 * frame(60, 1)["y"]) // 1
    yield "first scbeta fit_counts", lambda: jb.fit_counts(successes, 200)


GROUPS = {
    "beta": lambda jb: regressions(jb, "beta"),
    "scbeta": lambda jb: regressions(jb, "scbeta"),
    **{group.__name__: group for group in (intervals, counts, exact, comparison, posterior)},
    **{group.__name__: group for group in (batch, truncated)},
}


def measure(name):
    start = time.perf_counter()
    import numpyro  # noqa: F401
    import optax  # noqa: F401

    unit, times = time.perf_counter() - start, {}
    import jaxbeta

    for label, call in GROUPS[name](jaxbeta):
        start = time.perf_counter()
        call()
        times[label] = time.perf_counter() - start
    return unit, times


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:2] == ["--measure"]:
        print(json.dumps(measure(sys.argv[2])))
        sys.exit()
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false", "MPLBACKEND": "Agg"}
    print(f"Python {sys.version.split()[0]}, median of {REPEATS}\n{'':40}{'s':>7}{'units':>7}")
    for name in sys.argv[1:] or GROUPS:
        command = [sys.executable, "-m", "benchmarks.waiting", "--measure", name]
        runs = [
            json.loads(subprocess.check_output(command, env=environment)) for _ in range(REPEATS)
        ]
        for label in runs[0][1]:
            ratio, seconds = sorted((t[label] / unit, t[label]) for unit, t in runs)[REPEATS // 2]
            print(f"{label:40}{seconds:7.2f}{ratio:7.2f}", flush=True)
