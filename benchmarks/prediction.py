"""Held-out log scores on real columns, each less that of the beta's maximum-likelihood fit."""

import sys
import warnings

import jax
import numpy as np
from scipy import optimize, special, stats

import jaxbeta as jb
from benchmarks.columns import other_columns, reference_columns

SIZES, SPLITS, FEWEST_HELD, MOST_HELD = (20, 50, 100, 200), 8, 20, 400


def splits(columns, size):
    """For each split of each column that is long enough, rows padded with NaN."""
    generator, names, rows = np.random.default_rng(size), [], []
    for name, x in columns.items():
        if len(x) >= size + FEWEST_HELD:
            names.append(name)
            shuffled = [generator.permutation(x)[: size + MOST_HELD] for _ in range(SPLITS)]
            rows += [np.r_[row, [np.nan] * (size + MOST_HELD - len(row))] for row in shuffled]
    return names, *np.split(np.array(rows), [size], axis=1)


def ours(function, family, **options):
    def score(train, test):
        # One shape for every size, so that each method compiles once.
        x, held = (np.full((1024, width), np.nan) for width in (max(SIZES), MOST_HELD))
        x[: len(train), : train.shape[1]], held[: len(test)] = train, test
        found = function(x, family, weights=~np.isnan(x), **options)
        return np.asarray(found.distribution.log_prob(held.T)).T[: len(test)]

    return score


def on_logits(density):
    def score(train, test):
        logs = [
            density(special.logit(x), special.logit(y)) for x, y in zip(train, test, strict=True)
        ]
        return np.array(logs) - np.log(test * (1 - test))

    return score


def kernel_estimate(x, y):
    width = x.std(ddof=1) * len(x) ** -0.2  # Scott's rule
    return special.logsumexp(stats.norm.logpdf(y[:, None], x, width), axis=1) - np.log(len(x))


def kumaraswamy(train, test):
    def logs(log_a, fitted, x):
        a = np.exp(log_a)
        b = -1 / np.mean(np.log1p(-(fitted**a)))
        return np.log(a * b) + (a - 1) * np.log(x) + (b - 1) * np.log1p(-(x**a))

    def one(x, y):
        limits = -5, np.log(-600 / np.log(x.max()))
        best = optimize.minimize_scalar(lambda v: -logs(v, x, x).sum(), bounds=limits)
        return logs(best.x, x, y)

    return np.array(list(map(one, train, test)))


METHODS = {
    "SC-beta posterior": ours(jb.posterior_batch, "scbeta", resolution=None),
    "SC-beta fit": ours(jb.fit_batch, "scbeta"),
    "SC-beta MLE": ours(jb.fit_batch, "scbeta", prior=None),
    "beta posterior": ours(jb.posterior_batch, "beta", resolution=None),
    "logit-normal": on_logits(lambda x, y: stats.norm.logpdf(y, x.mean(), x.std())),
    "Kumaraswamy": kumaraswamy,
    "logit kernel estimate": on_logits(kernel_estimate),
}
BASELINE = ours(jb.fit_batch, "beta")


def gains(methods, columns, size):
    """Each method's mean gain on each column. Splits that the beta cannot fit are left out."""
    names, train, test = splits(columns, size)
    baseline = BASELINE(train, test)

    def gain(method):
        each = np.mean(method(train, test) - baseline, axis=1, where=~np.isnan(baseline))
        return np.mean(
            each.reshape(-1, SPLITS), axis=1, where=~np.isnan(baseline[:, 0]).reshape(-1, SPLITS)
        )

    return np.array(names), {label: gain(method) for label, method in methods.items()}


def report(methods):
    groups = {"reference": reference_columns(), "other": other_columns()}
    columns = groups["reference"] | groups["other"]
    tied = [name for name, x in columns.items() if len(set(x)) <= len(x) / 2]
    groups = {"all": columns, **groups, "tied": tied, "untied": set(columns) - set(tied)}
    for size in SIZES:
        names, found = gains(methods, columns, size)
        masks = {group: np.isin(names, list(members)) for group, members in groups.items()}
        print(f"\n{size} values: columns won, median gain, worst gain")
        print(f"{'':22}", *(f"{f'{group} ({mask.sum()})':>20}" for group, mask in masks.items()))
        for label, gain in found.items():
            cells = (
                f"{np.mean(gain[m] > 0):5.0%}{np.median(gain[m]):+7.3f}{gain[m].min():+8.3f}"
                for m in masks.values()
            )
            print(f"{label:22}", *cells, names[gain.argmin()], flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    report({label: METHODS[label] for label in sys.argv[1:] or METHODS})
