"""Confidence intervals and standard errors of fits without covariates."""

import numpy as np

import jaxbeta as jb
from benchmarks.defaults import COVERS, MAP_COVERS, Figure
from benchmarks.defaults.regressions import TRUTHS, responses

SIZES = 12, 20, 50, 250, 1000
# The family that is fitted, and the truth.
CASES = [
    ("beta", "beta"),
    ("cbeta", "beta"),
    ("scbeta", "beta"),
    *((family, truth) for truth, (family, _) in TRUTHS.items() if truth != "beta"),
]
MASSES = {"zero": 0.1, "one": 0.02}
TRIALS, STEP = 40, 0.05


def samples(truth, n, count):
    return responses(truth, np.zeros((count, n)), np.random.default_rng([n, *truth.encode()]))


def batch_of(family, x):
    """Short rows are padded, so that their batches share compiled code."""
    padding = (0, 0), (0, max(250 - x.shape[1], 0))
    return jb.fit_batch(np.pad(x, padding), family, weights=np.pad(np.ones_like(x), padding))


def of_counts(x, family, generator):
    return jb.fit_counts(generator.binomial(TRIALS, x), TRIALS, family)


def of_intervals(x, family, generator):
    cells = np.floor(x / STEP)
    return jb.fit_intervals(cells * STEP, (cells + 1) * STEP, family)


def with_masses(x, family, generator):
    chances = [*MASSES.values(), 1 - sum(MASSES.values())]
    x = np.choose(generator.choice(3, len(x), p=chances), [0, 1, x])
    return jb.fit(x, family, boundary="inflate")


def coverage(call, setting, truth, ends):
    """``ends`` has each parameter's lows and highs. An interval that does not exist has missed."""
    true = dict(zip(("alpha", "beta", "gamma", "delta"), TRUTHS[truth][1], strict=True)) | MASSES
    for name, (low, high) in ends.items():
        target = MAP_COVERS if name in ("gamma", "delta") else COVERS
        covers = np.asarray((low <= true[name]) & (true[name] <= high))
        yield Figure.share(f"{call}: {name}'s interval covers", setting, covers, target)


def of_batch(family, truth, n, count):
    batch, setting = batch_of(family, samples(truth, n, count)), f"{family} on {truth}, {n} values"
    yield from coverage("fit_batch", setting, truth, batch.confint())
    # Beyond the weak prior's reach a maximum is often on an edge, where there is none to be had.
    is_missing, most = np.isnan(list(batch.stderr.values())).any(axis=0), int(batch.prior is None)
    yield Figure.share("fit_batch: a standard error is missing", setting, is_missing, (0, most))


def of_single_fits(fit, family, truth, n, count):
    generator = np.random.default_rng(n)
    found = [fit(x, family, generator).confint() for x in samples(truth, n, count)]
    ends = {name: np.transpose([each[name] for each in found]) for name in found[0]}
    call = fit.__name__.replace("_", " ")
    yield from coverage(call, f"{family} on {truth}, {n} values", truth, ends)


def figures(scale):
    """A row of a batch has the intervals of ``fit`` and ``fit_many``, so it stands for them."""
    for family, truth in CASES:
        for n in SIZES:
            yield from of_batch(family, truth, n, round(2000 * scale))
    for fit in (of_counts, of_intervals, with_masses):
        for n in (12, 100):
            yield from of_single_fits(fit, "beta", "beta", n, round(400 * scale))
    for fit in (of_counts, of_intervals):  # these take seconds each
        yield from of_single_fits(fit, "cbeta", "cbeta bodyfat", 250, round(100 * scale))
