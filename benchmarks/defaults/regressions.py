"""Intervals and tests of regressions without random effects."""

import numpy as np
from scipy import special

from references import datasets, in_numpy

# Each has a family, and α, β, γ and δ.
TRUTHS = {"beta": ("cbeta", (6, 14, 1 / 2, 1 / 3))} | {
    f"{family} {name}": (family, parameters)
    for family, fits in datasets.PAPER_FITS.items()
    for name, parameters in fits.items()
}


def intercept(truth):
    """The logit of this truth's mean."""
    family, parameters = TRUTHS[truth]
    return float(special.logit(in_numpy.mean(family, *parameters)))


def responses(truth, linear, generator, log_scale=0.0):
    """Draws from one of ``TRUTHS``, with these added to its logit mean and log concentration."""
    family, (alpha, beta, *map_) = TRUTHS[truth]
    mean, total = special.expit(intercept(truth) + linear), (alpha + beta) * np.exp(log_scale)
    shapes = in_numpy.shapes_with_mean(family, mean, total, *map_)
    parent = generator.beta(*shapes)
    if family == "scbeta":  # by rejection, since its parent is a beta tilted by the map's slope
        most, is_open = (
            in_numpy.slope(np.linspace(0, 1, 201), *map_).max(),
            np.ones_like(parent, bool),
        )
        while is_open.any():
            parent[is_open] = generator.beta(*(shape[is_open] for shape in shapes))
            is_open &= most * generator.random(parent.shape) > in_numpy.slope(parent, *map_)
    return in_numpy.forward(parent, *map_)


def figures(scale):
    yield from ()
