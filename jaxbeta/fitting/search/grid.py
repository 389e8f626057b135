"""Where to look for maxima: paths of (γ, δ), laid out to suit the data.

The likelihood is rough only where the slope dips among the observations. So most paths move the
dip from the smallest values to the largest, each at one depth. The grid is its own mirror image.
"""

import numpy as np

from jaxbeta.cubic import least_slope
from jaxbeta.fitting.search.chart import map_with_dip
from jaxbeta.fitting.search.spikes import SPIKE_SLOPE, can_spike
from jaxbeta.law import IDENTITY, Family
from jaxbeta.numerics.roots import bisect
from jaxbeta.runtime.arrays import Flags, Floats, xp
from jaxbeta.runtime.fusion import steady_sum

MAPS_PER_SCREEN = 16  # every path is a whole number of screens
_BINS = 16
LEVELS = np.linspace(0, 1, _BINS + 1)  # of the quantiles that bound the bins
# Paths through the data: the least slope, relative to that which a zero slope has regained one
# standard deviation away, and the number of screens.
_DIP_PATHS = ((0.4, 1), (0.15, 1), (0.05, 1), (0.0, 3))


def _fixed_paths() -> list[np.ndarray]:
    """The quadratics, two loops around the maps with no dip, and the edges above δ = ½."""
    gamma = np.sin(np.linspace(0, np.pi / 2, MAPS_PER_SCREEN)) ** 2
    paths = [np.stack([gamma, np.full(MAPS_PER_SCREEN, IDENTITY[1])], axis=-1)]
    delta = np.geomspace(0.49, 0.015, MAPS_PER_SCREEN // 2)
    for side, deltas in ((0.0, delta), (0.15, np.linspace(0.55, 0.03, MAPS_PER_SCREEN // 2))):
        half = np.stack([np.full(MAPS_PER_SCREEN // 2, side), deltas], axis=-1)
        paths.append(np.concatenate([half, half[::-1] * [-1, 1] + [1, 0]]))
    p0 = (np.arange(MAPS_PER_SCREEN) + 0.5) / MAPS_PER_SCREEN
    return [*paths, np.stack([p0 > 0.5, (1 / (p0**3 + (1 - p0) ** 3) + 2) / 6], axis=-1)]


def _dip_ranks(screens: int) -> np.ndarray:
    """Where a path puts the dip, counting the bin means from 1, with 0 and 1 at the two ends.

    A longer path moves evenly between them, and so visits the gaps between tied values.
    """
    if screens == 1:
        return np.arange(1, _BINS + 1)
    return np.linspace(0.5 / screens, _BINS + 1 - 0.5 / screens, MAPS_PER_SCREEN * screens + 2)[
        1:-1
    ]


_RANKS = np.concatenate([_dip_ranks(screens) for _, screens in _DIP_PATHS])
_SHARES = np.maximum(1 - np.abs(_RANKS[:, None] - np.arange(1, _BINS + 2)), 0)  # to interpolate
_FIXED = _fixed_paths()
_LENGTHS = [len(path) for path in _FIXED] + [MAPS_PER_SCREEN * screens for _, screens in _DIP_PATHS]
_PATH = np.repeat(np.arange(len(_LENGTHS)), _LENGTHS)
_SCREENS = len(_PATH) // MAPS_PER_SCREEN
# Ranges of screens: 0 has the quadratics, 1 and 2 the maps with no dip, and 3 the edges above
# δ = ½. The dips follow, the three shallow depths in 4 to 6.
QUADRATIC, SMOOTH, DIPPING, CUBIC, BESIDE_SPIKE = (
    (0, 1),
    (1, 3),
    (3, _SCREENS),
    (1, _SCREENS),
    (1, 7),
)
# The last fixed path is the edges above δ = ½, and the last two of all are the deepest dips.
_IS_DEEP = (len(_FIXED) - 1 == _PATH) | (len(_LENGTHS) - 2 <= _PATH)
_CUSP_SLOPE = 0.03


def maps_for(family: Family, means: Floats) -> Floats:
    """The (γ, δ) to screen for data with these means between ``LEVELS``, one in each row."""
    if family.degree < 3:
        return _FIXED[0].astype(means.dtype) + 0 * means[0]
    shares = _SHARES.astype(means.dtype)
    x0 = steady_sum(shares[:, :-1] * means) + shares[:, -1]
    depths = np.repeat([depth for depth, _ in _DIP_PATHS], _LENGTHS[len(_FIXED) :])
    variance = steady_sum((means - steady_sum(means) / _BINS) ** 2) / _BINS
    least = 3 * xp.cbrt(variance) * depths.astype(means.dtype)
    least = xp.clip(least, SPIKE_SLOPE if can_spike(family) else 0, 0.9)
    return xp.concatenate([np.concatenate(_FIXED).astype(means.dtype), with_dip(x0, least)])


def rises(family: Family, dtype: np.dtype) -> np.ndarray:
    """How far the best climbs from each map rise, relative to SC-beta's from a shallow dip."""
    factors = np.where(_IS_DEEP, 3, 1) if not family.jacobian else np.full(len(_PATH), 1.75)
    return factors[: MAPS_PER_SCREEN if family.degree < 3 else None].astype(dtype)


def priorities(values: Floats) -> Floats:
    """The order in which to climb: the top of each path, other peaks (all above 0), the rest."""
    joined = np.diff(_PATH[: len(values)], prepend=-1, append=-1) == 0
    padded = xp.pad(values, 1)
    beaten = (joined[:-1] & (padded[:-2] >= values)) | (joined[1:] & (padded[2:] > values))
    on_path = _PATH[: len(values)] == np.arange(_PATH[len(values) - 1] + 1)[:, None]
    tops = xp.max(xp.where(on_path, values, -np.inf), axis=1, keepdims=True)
    is_top = xp.any(on_path & (values == tops), axis=0)
    shortfall = xp.max(values) - values
    rank = is_top - 2 * beaten + 1 / (1 + shortfall)
    return xp.where(values > -np.inf, rank, -np.inf).astype(np.float32)


def with_dip(x0: Floats, least: Floats) -> Floats:
    """The (γ, δ) whose slope is least at x0, and has this value there."""

    def is_past(p: Floats) -> Flags:
        return least * p + (1 - least) * p**3 / (1 - 3 * p * (1 - p)) >= x0

    half = xp.full_like(x0, 0.5)
    return map_with_dip(least, bisect(is_past, half, half, 22))


def is_sharp(maps: Floats) -> Flags:
    """Whether each (γ, δ) on a last axis dips so far that single rows can matter."""
    gamma, delta = maps[..., 0], maps[..., 1]
    return (delta > 0.5) & (least_slope(gamma, delta) < _CUSP_SLOPE)
