"""What a learned prior gains on held-out data, and how often its intervals cover.

Arguments: a family, and any of "panels", "rrbs", "coverage" and "counts".
"""

import sys

import jax
import numpy as np
import numpyro.distributions as dist
from scipy import special

import jaxbeta as jb
from benchmarks.panels.real import MOST_ROWS, VALUES, panels
from references.datasets import rrbs

# Each row is taken alone under these. The second is a common choice, and suits rates less well.
BASELINES = {
    "default": None,
    "flat mean": {"mean": dist.Beta(1, 1), "concentration": dist.LogNormal(3, 3)},
}
MOST_HELD, SAMPLES = 16, 4


def gains(family, train, test):
    """Of the mean log score of a held-out observation, over each baseline."""
    weights = np.sum(~np.isnan(test["x"]) & (test.get("trials", 1) > 0), axis=1)

    def scores(prior):
        options = {"prior": prior, "nan_policy": "omit", "resolution": None}
        return np.asarray(jb.posterior_batch(family=family, **train, **options).score(**test))

    learned = scores("learned")
    differences = np.array([learned - scores(prior) for prior in BASELINES.values()])
    is_scored = ~np.isnan(differences).any(axis=0)
    return np.average(differences[:, is_scored], axis=1, weights=weights[is_scored])


def show(label, figures, form="+11.3f"):
    print(f"{label:40}", *(format(figure, form) for figure in figures), flush=True)


def on_panels(family):
    splits, generator, found = 8 if family == "beta" else 2, np.random.default_rng(0), []
    show(f"{family}, {VALUES} values a row, {splits} splits", BASELINES, ">11")

    def of_split(x):
        padded = np.full((MOST_ROWS, VALUES + MOST_HELD), np.nan)  # so that it compiles once
        kept = generator.permuted(x, axis=1)[:, : VALUES + MOST_HELD]
        padded[: len(kept), : kept.shape[1]] = kept
        return gains(family, {"x": padded[:, :VALUES]}, {"x": padded[:, VALUES:]})

    for name, x in panels().items():
        found.append(np.mean([of_split(x) for _ in range(splits)], axis=0))
        show(f"{name} ({len(x)})", found[-1])
    show("mean", np.mean(found, axis=0))
    show("median", np.median(found, axis=0))
    show("worst", np.min(found, axis=0))


def on_rrbs(family):
    methylated, reads = (frame.to_numpy() for frame in rrbs()[1:])
    order = np.random.default_rng(0).permuted(np.indices(reads.shape)[1], axis=1)
    train, test = (
        {"x": np.take_along_axis(methylated, part, 1), "trials": np.take_along_axis(reads, part, 1)}
        for part in np.split(order, [SAMPLES], axis=1)
    )
    show(f"{family}, {SAMPLES} random samples at each site", BASELINES, ">11")
    show("rrbs", gains(family, train, test))


# Each gives the rows' logits. A row alone has a standard error of about 0.12.
SETTINGS = {
    "one law": lambda noise, _: 0 * noise - 0.5,
    "close": lambda noise, _: 0.25 * noise - 0.5,
    "both ends": lambda noise, level: np.where(level < 0.3, -3, 3) + 0.5 * noise,
    "5% unlike": lambda noise, level: np.where(level < 0.05, 2, 0.15) * noise - 0.5,
    "rare": lambda noise, _: noise - 5,
}


def coverage(family, trials=None, sizes=(5, 40, 5000)):
    generator = np.random.default_rng(0)
    fewest, sizes = (1000, sizes) if family == "beta" else (400, sizes[:2])  # a cubic is slow
    show(f"{family}, {f'counts of {trials}' if trials else 'values'}: cover", SETTINGS, ">11")

    def covered(setting, rows):
        means = special.expit(setting(generator.normal(size=rows), generator.uniform(size=rows)))
        x = generator.beta(30 * means[:, None], 30 - 30 * means[:, None], (rows, VALUES))
        x = generator.binomial(trials, x) if trials else x.clip(1e-300, 1 - 1e-16)
        posterior = jb.posterior_batch(x, family, trials=trials, prior="learned", resolution=None)
        low, high = posterior.interval(of=mean_of)
        return (low < means) & (means < high)

    for rows in sizes:
        batches = range(-(-fewest // rows))
        shares = [np.mean([covered(each, rows) for _ in batches]) for each in SETTINGS.values()]
        show(f"{rows} rows", shares, "11.1%")


def mean_of(law):
    return law.mean


PARTS = {
    "panels": on_panels,
    "rrbs": on_rrbs,
    "coverage": coverage,
    "counts": lambda family: coverage(family, 20, (5, 500)),
}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    chosen, *parts = sys.argv[1:] or ["beta"]
    for part in parts or PARTS:
        PARTS[part](chosen)
