"""P(A > B + margin): the area under the curve of B's distribution function against A's."""

import contextlib
import math
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, MixtureGeneral, Uniform

from jaxbeta.distributions.base import ByTails, as_parameter, tail_of
from jaxbeta.distributions.inflated import keeps_atoms
from jaxbeta.distributions.mixtures import MixtureDistribution, as_prior, mixture_law_of
from jaxbeta.distributions.pytree import (
    Shape,
    batch_ranks,
    follows_its_leaves,
    in_any_layout,
    shape_of,
)
from jaxbeta.distributions.wrapper import (
    described,
    is_interval,
    unexpanded,
    unwrapped,
    with_axes,
)
from jaxbeta.numerics.area import area_under
from jaxbeta.numerics.elementary import log_of_mass
from jaxbeta.properties.quadrature import along_first_axis
from jaxbeta.runtime.budget import CPU, Budget, with_budget
from jaxbeta.runtime.chunks import count_of, even_size, in_chunks
from jaxbeta.runtime.float64 import has_float64, in_float64
from jaxbeta.runtime.loops import fold
from jaxbeta.runtime.tracing import jit_with_static
from jaxbeta.runtime.trees import common_float, promote, widened

# The sweep stops this many rounding errors short of an end.
_GAP = {"float32": 8, "float64": 4096}
_DISTANCES = np.array([1, 4, 16])  # from the end, in units of the nearest that can be resolved
_STEP = 0.4  # of the trapezoid rule in log t
_DEPTHS = np.exp(np.arange(-24, 30, _STEP))
_MOST_DOUBT = {"float32": 1e-6, "float64": 1e-8}
_WIDTH = 1024  # numbers in flight for each pair


def probability_greater(a: Distribution, b: Distribution, margin: ArrayLike = 0.0) -> Array:
    """P(A > B + margin), for independent A and B with continuous distributions on intervals.

    Their batches and the margin broadcast. It is traceable and differentiable. The error is
    absolute: under 1e-8, or 1e-6 in float32. It is NaN if both have much of their mass closer to
    a shared end than float64 can resolve, unless their tails there are powers.
    """
    shape = jnp.broadcast_shapes(*map(_checked_shape, (a, b)), np.shape(margin))
    pair = _Pair._make([_with_tails(a), _with_tails(b), as_parameter(margin)])
    return _swept_in_float64(pair, shape)


def _checked_shape(distribution: Distribution) -> Shape:
    if not isinstance(distribution, Distribution) or distribution.event_shape:
        raise TypeError(
            "probability_greater needs two distributions of one number each, not "
            f"{described(distribution)}. Against a number, use sf."
        )
    if keeps_atoms(distribution) or not is_interval(distribution.support):
        raise TypeError(
            "probability_greater needs continuous distributions on intervals, with no masses, "
            f"and this {type(distribution).__name__} is not one."
        )
    return shape_of(distribution)


def _with_tails(distribution: Distribution) -> Distribution:
    """NumPyro's beta and its mixtures get our tails, which are exact and have derivatives."""
    if not isinstance(unwrapped(distribution), Uniform):  # whose ends may be anywhere
        with contextlib.suppress(TypeError, ValueError):
            distribution = as_prior(distribution)
    return unwrapped(distribution)


def _ends(distribution: Distribution) -> tuple[Array, Array]:
    """NumPyro gives a mixture the support of its first component, though others may be wider."""
    if not isinstance(distribution, MixtureGeneral):
        return distribution.support.lower_bound, distribution.support.upper_bound
    lows, highs = zip(*map(_ends, distribution.component_distributions), strict=True)
    return reduce(jnp.minimum, lows), reduce(jnp.maximum, highs)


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

    def well_apart_if_apart(self) -> "_Pair":
        """Then the margin is finite, and no rounding can make the supports touch."""
        (a_low, a_high), (b_low, b_high) = lax.stop_gradient((_ends(self.a), _ends(self.b)))
        least, most = a_low - b_high, a_high - b_low
        margin = jnp.where(self.margin >= most, 2 * most - least, self.margin)
        return self._replace(margin=jnp.where(margin <= least, 2 * least - most, margin))

    def overlap(self) -> "_Overlap":
        (a, b, margin), dtype = lax.stop_gradient(self), self.margin.dtype
        (a_low, a_high), (b_low, b_high) = _ends(a), _ends(b)
        low, high = jnp.maximum(a_low, b_low + margin), jnp.minimum(a_high, b_high + margin)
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


@in_any_layout
def _swept_in_float64(pair: _Pair, shape: Shape) -> Array:
    """The sweep is in float64 whatever the result's type. In float32 it could not tell apart two
    distributions that lie close together, and would take ever smaller steps over the rounding."""
    precision = common_float(pair).name
    probability = partial(_probability, shape=shape, precision=precision)
    if precision == "float32" and has_float64():
        return in_float64(probability, pair, batch_ranks=batch_ranks)
    return probability(widened(pair))


@jit_with_static(1, 2)
def _probability(pair: _Pair, shape: Shape, precision: str) -> Array:
    pair, count = pair.of_rank(len(shape)), math.prod(shape)
    # In a grid of outcomes, shared panels find each one's tails once, and not for each pair.
    sizes = [math.prod(shape_of(distribution)) for distribution in pair[:2]]
    is_grid = count >= 2 * sum(sizes) * pair.overlap().low.size
    if is_grid or count <= CPU.chunk(_WIDTH) or not all(map(follows_its_leaves, pair[:2])):
        return _swept(pair, shape, precision, is_grid)
    return _chunk_by_chunk(pair, shape, precision)


def _chunk_by_chunk(pair: _Pair, shape: Shape, precision: str) -> Array:
    """So memory is bounded, and a pair that needs many panels holds up only its own chunk."""
    count, rank = math.prod(shape), len(shape)

    def in_one_row(leaf: Array) -> Array:
        rest = leaf.shape[rank:]
        if math.prod(leaf.shape[:rank]) == 1:
            return leaf.reshape(1, *rest)
        return jnp.broadcast_to(leaf, shape + rest).reshape(count, *rest)

    leaves, structure = jax.tree.flatten(_Pair(unexpanded(pair.a), unexpanded(pair.b), pair.margin))
    leaves = list(map(in_one_row, leaves))
    varying = {index: leaf for index, leaf in enumerate(leaves) if len(leaf) > 1}

    @jax.checkpoint
    def of_chunk(own: dict[int, Array]) -> Array:
        merged = jax.tree.unflatten(structure, [own.get(i, leaf) for i, leaf in enumerate(leaves)])
        return _swept(merged, (count_of(own) if own else 1,), precision, is_grid=False)

    def within(budget: Budget) -> Array:
        return in_chunks(of_chunk, varying, even_size(count, budget.chunk(_WIDTH)))

    if not varying:
        return jnp.broadcast_to(of_chunk({}), shape)
    return with_budget(within, count * _WIDTH).reshape(shape)


def _swept(pair: _Pair, shape: Shape, precision: str, is_grid: bool) -> Array:
    a, b, margin = pair = pair.well_apart_if_apart()
    overlap, (leaves, structure) = pair.overlap(), jax.tree.flatten(pair)
    ends = overlap.logits() if is_grid else (jnp.broadcast_to(t, shape) for t in overlap.logits())
    between = area_under(partial(_curve, structure), precision, leaves, *ends)

    steps = along_first_axis(_DISTANCES, overlap.low)
    x = jnp.stack([overlap.low + overlap.low_gap * steps, overlap.high - overlap.high_gap * steps])
    (below_a, above_a), (below_b, above_b) = _outer_tails(a, x), _outer_tails(b, x - margin)
    a_is_above = jnp.sum(jnp.exp(above_a[0]), axis=-1)
    near_low, near_high = (
        _near_an_end(*tails, precision) for tails in ((below_a, below_b), (above_a, above_b))
    )
    total = between + near_low + a_is_above - near_high
    total = jnp.broadcast_to(total, shape)
    return total + lax.stop_gradient(jnp.clip(total, 0, 1) - total)


def _outer_tails(distribution: Distribution, x: Array) -> tuple[Array, Array]:
    """The log-probabilities below the first of two rows, and above the second, by component."""
    if isinstance(distribution, MixtureDistribution):
        below, above = mixture_law_of(distribution, x.dtype).component_tails(x)
        return below[0], above[1]
    if isinstance(distribution, ByTails):
        tail = tail_of(distribution, x)
        below, above = tail.log_lower(), tail.mirrored().log_lower()
    else:
        passed = jnp.clip(distribution.cdf(x), 0, 1)
        below, above = log_of_mass(passed), log_of_mass(1 - passed)
    return below[0, ..., None], above[1, ..., None]


def _near_an_end(of_a: Array, of_b: Array, precision: str) -> Array:
    """The chance that both are too near a shared end to resolve, and A is further in.

    There each component's tail is a power of the distance. Of two with powers j and k, the first is
    further in with the chance j / (j + k) = ∫ j exp(−jt) exp(−kt) dt, so the sum over all pairs is
    a product of two sums. The log tails have the ``_DISTANCES`` on a first axis and the components
    on a last. It is NaN if the powers that the two steps show lead to different answers.
    """
    (masses_a, j), (masses_b, k) = _masses_and_powers(of_a), _masses_and_powers(of_b)

    @jax.checkpoint
    def at(t: Array) -> Array:
        leaving = jnp.sum(masses_a * (j * t) * jnp.exp(-j * t), axis=-1)
        return leaving * jnp.sum(masses_b * jnp.exp(-k * t), axis=-1)

    depths = _DEPTHS.astype(of_a.dtype)
    zeros = jnp.zeros_like(jax.eval_shape(at, depths[0]))
    nearer, further = _STEP * fold(lambda total, t: total + at(t), zeros, depths)
    return jnp.where(jnp.abs(nearer - further) > _MOST_DOUBT[precision], jnp.nan, nearer)


def _masses_and_powers(logs: Array) -> tuple[Array, Array]:
    powers = jnp.diff(jnp.where(logs[0] == -jnp.inf, 0, logs), axis=0)
    return jnp.exp(logs[0]), jnp.maximum(powers, 0)
