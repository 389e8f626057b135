"""A row of groups, fitted and tested by SciPy with no grid and no interpolation."""

import numpy as np
from scipy import optimize, special, stats


def log_likelihood(y, trials, logit, total):
    a, b = total * special.expit(logit), total * special.expit(-logit)
    terms = (
        stats.beta.logpdf(y, a, b) if trials is None else stats.betabinom.logpmf(y, trials, a, b)
    )
    return terms.sum()


def best(y, trials, total):
    """One group's logit and log-likelihood."""
    found = optimize.minimize_scalar(
        lambda logit: -log_likelihood(y, trials, logit, total),
        bounds=(-25, 25),
        options={"xatol": 1e-8},
    )
    return found.x, -found.fun


def of_values(y, groups, location, scale):
    """The posterior mean of the log concentration, and the p value of equal means.

    Given the sum of its logits, a group's values depend on the concentration alone. This is the
    saddlepoint form of that conditional likelihood.
    """
    logs = location + np.linspace(-7, 5, 161)
    heights, ratios = stats.t.logpdf(logs, 4, location, scale), np.zeros(len(logs))
    for index, total in enumerate(np.exp(logs)):
        ratios[index] = -2 * best(y, None, total)[1]
        for group in np.unique(groups):
            logit, height = best(y[groups == group], None, total)
            variance = special.polygamma(1, total * special.expit([logit, -logit])).sum()
            heights[index] += height + np.log(variance) / 2
            ratios[index] += 2 * height
    masses = special.softmax(heights)
    return masses @ logs, masses @ stats.chi2.sf(ratios, len(np.unique(groups)) - 1)
