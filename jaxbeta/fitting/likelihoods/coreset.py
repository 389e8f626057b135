"""A coreset: a few weighted values that stand in for many, while the search looks for maxima.

The logits are cut into bins, which narrow towards the tails. Each bin becomes its own two-point
Gauss rule, which has its weight and its first three moments, and lies within it.
"""

import numpy as np

from jaxbeta.fitting.likelihoods.observed.exact import Exact
from jaxbeta.numerics.quantiles import Ranked
from jaxbeta.runtime.arrays import Floats, xp, xp_special
from jaxbeta.runtime.fusion import steady_sum

_CELLS = 16  # in each bin, whose moments are taken from their means


def coreset_of(logits: Ranked, bins: int) -> tuple[Exact, Floats]:
    """Two values for each bin, and their shares of the weight."""
    dtype = logits.values.dtype
    levels = np.sin(np.linspace(0, np.pi / 2, bins * _CELLS + 1)) ** 2
    widths = np.diff(levels).reshape(bins, _CELLS).astype(dtype)
    cells, masses = logits.means_between(levels).reshape(bins, _CELLS), widths.sum(axis=1)
    within = widths / masses[:, None]

    mean = steady_sum(within * cells)
    offsets = cells - mean[:, None]
    variance, third = steady_sum(within * offsets**2), steady_sum(within * offsets**3)
    # The nodes are the roots of t² − 2 lean t − variance, which is orthogonal to 1 and t.
    lean = third / xp.where(variance > 0, 2 * variance, 1)
    reach = xp.sqrt(lean**2 + variance)
    sides = np.array([[-1], [1]], dtype)
    nodes = (mean + lean + sides * reach).T.ravel()
    shares = masses * (1 - sides * lean / xp.where(reach > 0, reach, 1)) / 2
    return Exact(xp_special.expit(nodes), xp_special.expit(-nodes)), shares.T.ravel()
