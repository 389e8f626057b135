"""A user's distribution of the mean or the concentration, seen along z or s. It is traceable.

A beta on the mean and a log-normal on the concentration have one smooth peak there, and are known
by its place and width. Any other is scanned, and the nearest of those two guides the searches.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import Distribution

from jaxbeta.distributions.families import Beta
from jaxbeta.numerics.elementary import log
from jaxbeta.numerics.peaks import Support
from jaxbeta.numerics.point import Point
from jaxbeta.runtime.arrays import Floats
from jaxbeta.runtime.loops import fori_loop
from jaxbeta.special.beta import log_kernel

# A scan starts from this far each way, and closes in on what is within a depth of the highest.
_FARTHEST, _DEPTH, _ZOOMS, _NODES = 80, 14, 6, 256
_MOST_MISSED = 0.01  # of the mass


class Scan(NamedTuple):
    """What the midpoint rule shows of a density along z or s."""

    centre: Array
    spread: Array
    finest: Array  # the width of its sharpest feature
    total: Array

    @classmethod
    def of(cls, log_density: Callable[[Array], Array], ends: Array) -> "Scan":
        levels = (jnp.arange(_NODES, dtype=ends.dtype) + 0.5) / _NODES

        def zoom(_: Array, last: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            (low, high), step = last[0], (last[0][1] - last[0][0]) / _NODES
            nodes = low + (high - low) * levels
            logs = log_density(nodes)
            kept = jnp.where(logs >= logs.max() - _DEPTH, nodes, np.nan)
            nearer = jnp.stack([jnp.nanmin(kept) - step, jnp.nanmax(kept) + step]).clip(low, high)
            return nearer, nodes, logs + jnp.log(step)

        _, nodes, logs = fori_loop(0, _ZOOMS, zoom, (ends, levels, levels))
        shares = jax.nn.softmax(logs)
        centre = jnp.sum(shares * nodes)
        spread = jnp.sqrt(jnp.sum(shares * (nodes - centre) ** 2))
        # A bend far down a tail counts for less, though not for as little as it weighs.
        bends = jnp.abs(jnp.diff(logs.clip(-100), 2)) * jnp.exp((logs[1:-1] - logs.max()) / 4)
        finest = jnp.minimum((nodes[-1] - nodes[0]) / _NODES / jnp.sqrt(bends.max()), spread)
        return cls(centre, spread, finest, jnp.sum(jnp.exp(logs)))


class Other(NamedTuple):
    """A distribution that is known only by its methods, cut to its parameter's range."""

    distribution: Distribution
    support: Support  # along z or s
    log_mass: Array  # that the distribution has in that range
    power: Array  # of 1 − p in its density, where p is too near 1 to hold that
    finest: Array
    missed: Array  # the share of its mass that the scan got wrong

    def log_prob(self, value: Array, along: Array) -> Array:
        """At a value, which lies here along z or s."""
        logs = self.distribution.log_prob(value.clip(*_inner_ends(self.distribution, value.dtype)))
        is_inside = (along >= self.support.low) & (along <= self.support.high) & (logs < np.inf)
        return jnp.where(is_inside, logs - self.log_mass, -np.inf).astype(value.dtype)

    def of_mean(self, point: Point) -> Array:
        near, log_q = _near_one(point.p.dtype), log(point.q)
        logs = self.log_prob(jnp.minimum(point.p, 1 - near), point.logit)
        return logs + self.power * jnp.minimum(log_q - math.log(near), 0) + point.logit + 2 * log_q

    def of_concentration(self, s: Array) -> Array:
        return self.log_prob(jnp.exp(s), s) + s


class Given(NamedTuple):
    """For a beta these are the mode of z, and the deviation that its curvature there implies."""

    centre: Floats
    spread: Floats
    other: Other | None = None

    @classmethod
    def of_mean(cls, distribution: Distribution, dtype: np.dtype) -> "Given":
        distribution = _cast(distribution, dtype)
        if type(distribution) is dist.Beta:
            a, b = distribution.concentration1, distribution.concentration0
        elif type(distribution) is Beta:
            a, b = distribution.alpha, distribution.beta
        else:
            return cls._scanned(distribution, True, dtype)
        return cls(jnp.log(a) - jnp.log(b), jnp.sqrt(1 / a + 1 / b))

    @classmethod
    def of_concentration(cls, distribution: Distribution, dtype: np.dtype) -> "Given":
        distribution = _cast(distribution, dtype)
        if type(distribution) is dist.LogNormal:
            return cls(distribution.loc, distribution.scale)
        return cls._scanned(distribution, False, dtype)

    @classmethod
    def _scanned(cls, distribution: Distribution, is_mean: bool, dtype: np.dtype) -> "Given":
        zero, top = jnp.zeros((), dtype), 1 if is_mean else np.inf
        ends = jnp.stack(_ends(distribution, dtype)).clip(0, top)
        along = jnp.log(ends) - (jnp.log1p(-ends) if is_mean else 0)
        scanned = along.clip(-_FARTHEST, _FARTHEST)
        values = jax.nn.sigmoid(scanned) if is_mean else jnp.exp(scanned)
        below, above, first, last = _cdf(distribution, jnp.append(ends, values))
        other = Other(distribution, Support(*along), jnp.log(above - below), zero, zero, zero)
        if is_mean:
            logs = distribution.log_prob(1 - _near_one(dtype) * np.array([1, 2], dtype))
            power = jnp.nan_to_num((logs[1] - logs[0]) / math.log(2), posinf=0, neginf=0)
            other = other._replace(power=power.astype(dtype))
            scan = Scan.of(lambda z: other.of_mean(Point.from_logit(z)), scanned)
        else:
            scan = Scan.of(other.of_concentration, scanned)
        missed = jnp.abs(scan.total * (above - below) / (last - first) - 1)
        scan, missed = jax.lax.stop_gradient((scan, missed))  # they only guide the integrals
        return cls(scan.centre, scan.spread, other._replace(finest=scan.finest, missed=missed))

    @property
    def error(self) -> Array:
        """What rounding adds to the log evidence's error; infinite if no rule here would serve."""
        rounding = np.finfo(self.centre.dtype).eps * (1 + jnp.abs(self.centre)) / self.spread
        is_sound = (rounding > 0) & (self.other is None or self.other.missed < _MOST_MISSED)
        return jnp.where(is_sound, rounding, np.inf)

    def log_of_mean(self, point: Point) -> Array:
        """The density of z."""
        if self.other is not None:
            return self.other.of_mean(point)
        a, b = ((1 + jnp.exp(z)) / self.spread**2 for z in (self.centre, -self.centre))
        return log_kernel(a, b, point)

    def log_of_concentration(self, s: Array) -> Array:
        """The density of s."""
        if self.other is not None:
            return self.other.of_concentration(s)
        deviate = (s - self.centre) / self.spread
        return -(deviate**2) / 2 - jnp.log(self.spread * math.sqrt(2 * math.pi))

    def is_gentle(self, place: Array, deviation: Array) -> Array | bool:
        """Whether a normal rule with this place and deviation meets no end, spike or steep tail."""
        if self.other is None:
            return True
        low, high = self.other.support
        is_clear = (place - 4.5 * deviation > low) & (place + 4.5 * deviation < high)
        is_level = jnp.abs(place - self.centre) * deviation < 3 * self.spread**2
        return is_clear & is_level & (deviation < self.other.finest)


def _cast(distribution: Distribution, dtype: np.dtype) -> Distribution:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), distribution)


def _ends(distribution: Distribution, dtype: np.dtype) -> tuple[Array, Array]:
    low = getattr(distribution.support, "lower_bound", -np.inf)
    high = getattr(distribution.support, "upper_bound", np.inf)
    return jnp.asarray(low, dtype).min(), jnp.asarray(high, dtype).max()


def _inner_ends(distribution: Distribution, dtype: np.dtype) -> tuple[Array, Array]:
    """Rounding may put a value on an end of the support, or just past it."""
    (low, high), eps = _ends(distribution, dtype), np.finfo(dtype).eps
    return low * (1 + eps), high * (1 - eps)


def _cdf(distribution: Distribution, values: Array) -> Array:
    """One that has no CDF is taken to lie wholly between each pair of values, as the scan tests."""
    low, high = _ends(distribution, values.dtype)
    # At an end the CDF may have no derivative in the parameters.
    inner = jnp.where(
        low > -np.inf, jnp.minimum(low + 1, (low + high) / 2), jnp.minimum(high - 1, 0)
    )
    try:
        inside = distribution.cdf(
            jnp.where((values > low) & (values < high), values, inner)
        ).astype(values.dtype)
    except NotImplementedError:
        return (jnp.arange(len(values)) % 2).astype(values.dtype)
    return jnp.where(values <= low, 0, jnp.where(values >= high, 1, inside))


def _near_one(dtype: np.dtype) -> float:
    """Nearer to 1 than this, p holds under a third of the digits of 1 − p."""
    return 2.0 ** -(2 * np.finfo(dtype).nmant // 3)
