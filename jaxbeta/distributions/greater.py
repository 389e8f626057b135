"""P(A > B + margin): the area under the curve of B's distribution function against A's."""

import contextlib
import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike
from numpyro.distributions import Distribution

from jaxbeta.distributions.base import ByTails, tail_of
from jaxbeta.distributions.blended import as_prior
from jaxbeta.distributions.contract import Shape, numerical, shape_of
from jaxbeta.distributions.inflated import has_atoms
from jaxbeta.distributions.quadrature import along_first_axis
from jaxbeta.distributions.wrapper import is_interval, unwrapped, with_axes
from jaxbeta.numerics.area import TOLERANCE, area_under
from jaxbeta.numerics.compiling import jit_by_size
from jaxbeta.numerics.trees import common_float, promote

# The sweep stops this many rounding errors short of an end.
_GAP = {"float32": 8, "float64": 4096}


def probability_greater(a: Distribution, b: Distribution, margin: ArrayLike = 0.0) -> Array:
    """P(A > B + margin), for independent A and B with continuous distributions on intervals.

    Their batches and the margin broadcast. It is traceable and differentiable. The error is
    absolute: under 1e-8, or about 1e-5 in float32. It is NaN if both have much of their mass
    closer to a shared end than the type can resolve, unless their tails there are powers.
    """
    shape = jnp.broadcast_shapes(*map(_checked_shape, (a, b)), np.shape(margin))
    return _probability(_Pair(_with_tails(a), _with_tails(b), jnp.asarray(margin)), shape)


def _checked_shape(distribution: Distribution) -> Shape:
    if not isinstance(distribution, Distribution) or distribution.event_shape:
        raise TypeError(
            "probability_greater needs two distributions of one number each, not "
            f"{distribution!r}. For a result, pass its .distribution; against a number, use sf."
        )
    if has_atoms(distribution) or not is_interval(distribution.support):
        raise TypeError(
            "probability_greater needs continuous distributions on intervals, with no masses, "
            f"and this {type(distribution).__name__} is not one."
        )
    return shape_of(distribution)


def _with_tails(distribution: Distribution) -> Distribution:
    """NumPyro's beta and its mixtures get our tails, which are exact and have derivatives."""
    with contextlib.suppress(TypeError, ValueError):
        distribution = as_prior(distribution)
    return unwrapped(distribution)


class _Pair(NamedTuple):
    a: Distribution
    b: Distribution
    margin: Array

    def of_rank(self, rank: int) -> "_Pair":
        """With that many batch axes in every leaf."""
        dtype = common_float(self)

        def padded(tree: Distribution | Array, shape: Shape) -> Distribution | Array:
            return jax.tree.map(lambda leaf: with_axes(leaf, rank - len(shape), dtype), tree)

        shapes = shape_of(self.a), shape_of(self.b), self.margin.shape
        return _Pair._make(promote(list(map(padded, self, shapes))))

    def overlap(self) -> "_Overlap":
        (a, b, margin), dtype = lax.stop_gradient(self), self.margin.dtype
        low = jnp.maximum(a.support.lower_bound, b.support.lower_bound + margin)
        high = jnp.minimum(a.support.upper_bound, b.support.upper_bound + margin)
        low, high = jnp.broadcast_arrays(low, jnp.maximum(high, low))
        info = jnp.finfo(dtype)
        roundings = [info.eps * (jnp.abs(end) + jnp.abs(margin)) for end in (low, high)]
        least = info.tiny / info.eps * jnp.maximum(high - low, 1)
        before, after = (jnp.maximum(_GAP[dtype.name] * size, least) for size in roundings)
        return _Overlap(
            low, high, *(jnp.minimum(gap, (high - low) / 64) for gap in (before, after))
        )


class _Overlap(NamedTuple):
    """Where both A and B + margin may lie, and how near the sweep goes to each end of that."""

    low: Array
    high: Array
    low_gap: Array
    high_gap: Array

    def at(self, logit: Array) -> Array:
        distance = (self.high - self.low) / (1 + jnp.exp(jnp.abs(logit)))
        return jnp.where(logit < 0, self.low + distance, self.high - distance)

    def logits(self) -> tuple[Array, Array]:
        width = self.high - self.low
        first, last = (jnp.log(width / gap - 1) for gap in (self.low_gap, self.high_gap))
        return jnp.where(width > 0, -first, 0), jnp.where(width > 0, last, 0)


def _curve(structure: PyTreeDef, leaves: list[Array], logit: Array) -> tuple[Array, Array]:
    a, b, margin = pair = jax.tree.unflatten(structure, leaves)
    x = pair.overlap().at(logit)
    return a.cdf(x), b.cdf(x - margin)


@numerical
@jit_by_size(static_argnums=1)
def _probability(pair: _Pair, shape: Shape) -> Array:
    a, b, margin = pair = pair.of_rank(len(shape))
    overlap, (leaves, structure) = pair.overlap(), jax.tree.flatten(pair)
    # In a grid of outcomes, shared panels find each one's tails once, and not for each pair.
    sizes = [math.prod(shape_of(distribution)) for distribution in (a, b)]
    is_grid = math.prod(shape) >= 2 * sum(sizes) * overlap.low.size
    ends = overlap.logits() if is_grid else (jnp.broadcast_to(t, shape) for t in overlap.logits())
    between = area_under(partial(_curve, structure), leaves, *ends)

    steps = along_first_axis(np.array([1, 4, 16]), overlap.low)
    x = jnp.stack([overlap.low + overlap.low_gap * steps, overlap.high - overlap.high_gap * steps])
    (below_a, above_a), (below_b, above_b) = _outer_tails(a, x), _outer_tails(b, x - margin)
    corners = _corner(below_a, below_b) + above_a[0] - _corner(above_a, above_b)
    total = jnp.broadcast_to(between + corners, shape)
    return total + lax.stop_gradient(jnp.clip(total, 0, 1) - total)


def _outer_tails(distribution: Distribution, x: Array) -> tuple[Array, Array]:
    """The probabilities below the first of two rows, and above the second."""
    if not isinstance(distribution, ByTails):
        below = distribution.cdf(x)
        return below[0], 1 - below[1]
    tail = tail_of(distribution, x)
    return tail.lower()[0], tail.mirrored().lower()[1]


def _corner(of_a: Array, of_b: Array) -> Array:
    """The chance that both are in the gap at an end, with A the further in.

    There the tails go as powers j and k of the distance, so A is further in with the chance
    j / (j + k). A third point shows whether that holds.
    """
    j, k = (jnp.diff(jnp.log(lax.stop_gradient(tail)), axis=0) for tail in (of_a, of_b))
    shares, both = jnp.nan_to_num(j / (j + k), nan=0.5).clip(0, 1), of_a[0] * of_b[0]
    is_doubtful = both * jnp.abs(shares[1] - shares[0]) > 1e3 * TOLERANCE[both.dtype.name]
    return jnp.where(is_doubtful, jnp.nan, both * shares[0])
