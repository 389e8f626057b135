"""Adaptive importance sampling, as in ``numerics/importance``, but in rounds of one size.

A round's proposal is the first one, mixed with Student's distributions that are fitted to the last
few rounds. It depends on no point of its own, so each round gives an unbiased estimate. The later
rounds count, from whichever one makes the standard error least.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial, reduce
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from jaxbeta.fitting.likelihoods.parameters import ONE_LAW
from jaxbeta.numerics.proposal import systematic
from jaxbeta.runtime.arrays import Floats, matmul
from jaxbeta.runtime.fusion import stored
from jaxbeta.runtime.loops import cond, fori_loop, while_loop
from jaxbeta.runtime.trees import flattened

ROUND, _MOST_ROUNDS, _REMEMBERED = 1024, 40, 4
_SEEDS = 2**16
_FOR_FIRST = 1 / 4  # of a later round's points
_FREEDOM, _NARROWING = 5, 0.92  # of Student's distribution, and its scale over a normal's
_FITTED, _POINTS_EACH, _EM_STEPS, _LEAST_WORTH = 2048, 40, 10, 128


class Seeds(NamedTuple):
    """Sobol points in rows, and the same as Student's deviates."""

    uniform: Floats
    deviates: Floats


@cache
def seeds(count: int, dimensions: int, dtype: np.dtype) -> Seeds:
    from scipy import stats  # slow to import

    uniform = stats.qmc.Sobol(dimensions, seed=0).random(_SEEDS)[:count].clip(1e-7, 1 - 1e-7)
    return Seeds(uniform.astype(dtype), special.stdtrit(_FREEDOM, uniform).astype(dtype))


def run_of_seeds(index: Array, count: int, dimensions: int, dtype: np.dtype) -> Seeds:
    """The sequence is cut into runs of this many, each of which is spread evenly by itself."""
    start = index % (_SEEDS // count) * count
    return Seeds(
        *(lax.dynamic_slice_in_dim(a, start, count) for a in seeds(_SEEDS, dimensions, dtype))
    )


def student_density(deviates: Sequence[Array] | Array) -> Array:
    """Of independent variables."""
    constant = float(special.beta(0.5, _FREEDOM / 2) * np.sqrt(_FREEDOM)) ** len(deviates)
    kernel = 1 / reduce(jnp.multiply, [1 + each**2 / _FREEDOM for each in deviates])
    return kernel * kernel * kernel / constant  # the power is (freedom + 1) / 2


class FirstProposal(Protocol):
    @property
    def dimensions(self) -> int: ...

    def draw(self, seeds: Seeds) -> Array:
        """A row for each seed, which has one more dimension than it."""

    def density(self, points: Array) -> Array: ...


class Weighted(NamedTuple):
    points: Array  # in rows
    laws: Array
    log_weights: Array  # the integral is their sum
    error: Array  # its relative standard error


class _Mixture(NamedTuple):
    """Each component is its mean plus its root times independent Student's variables."""

    shares: Array
    means: Floats
    roots: Floats
    inverses: Floats

    @classmethod
    def fitted(cls, points: Array, shares: Array, most: int) -> "_Mixture":
        """By the EM algorithm, with as many components as the points are worth."""
        worth, identity = 1 / jnp.sum(shares**2), np.eye(points.shape[1], dtype=points.dtype)
        count = jnp.clip(worth // _POINTS_EACH, 1, most)
        x = points[systematic(shares, _FITTED)].T
        centre = x.mean(axis=1, keepdims=True)
        scale, inverse = cholesky(matmul(x - centre, (x - centre).T) / _FITTED)
        x = jnp.asarray(matmul(inverse, x - centre))
        products = (x[:, None] * x).reshape(-1, _FITTED)

        def improve(_: Array, old: _Mixture) -> _Mixture:
            """Each component gets one more point's worth of spread, so that none collapses."""
            heights = jnp.log(old.shares * _determinants(old.inverses))
            logs = heights[:, None] - sum(each**2 for each in old.standardised(x.T)) / 2
            memberships = jax.nn.softmax(stored(logs), axis=0) / _FITTED
            sizes = memberships.sum(axis=1)
            means = matmul(memberships, x.T) / jnp.maximum(sizes, 1e-10)[:, None]
            squares = matmul(memberships, products.T).reshape(old.roots.shape)
            scatter = squares - sizes[:, None, None] * means[:, None] * means[..., None]
            padded = (scatter + identity / (count * worth)) / (sizes[:, None, None] + 1 / worth)
            return cls(sizes, means, *cholesky(padded))

        places = jnp.arange(most, dtype=points.dtype)
        starts = x.T[((places + 0.5) / count * _FITTED).astype(np.int32) % _FITTED]
        halves = jnp.tile(identity / 2, (most, 1, 1))
        start = cls((places < count) / count, starts, halves, 4 * halves)
        fit = fori_loop(0, _EM_STEPS, improve, start)
        roots, inverses = matmul(scale, fit.roots), matmul(fit.inverses, inverse)
        means = centre.T + matmul(fit.means, scale.T)
        return cls(fit.shares, means, roots * _NARROWING, inverses / _NARROWING)

    def standardised(self, points: Array) -> list[Array]:
        """For each dimension, a row for each component. XLA is slow to sum a short axis."""
        offsets = [x - mean[:, None] for x, mean in zip(points.T, self.means.T, strict=True)]
        return [
            reduce(jnp.add, (self.inverses[:, i, j, None] * offsets[j] for j in range(i + 1)))
            for i in range(len(offsets))
        ]

    def density(self, points: Array) -> Array:
        heights = self.shares * _determinants(self.inverses)
        return jnp.asarray(matmul(heights, stored(student_density(self.standardised(points)))))

    def draw(self, seeds: Seeds) -> Array:
        passed = jnp.cumsum(self.shares)
        chosen = jnp.sum(passed < passed[-1] * seeds.uniform[:, -1:], axis=1)
        steps = jnp.sum(self.roots[chosen] * seeds.deviates[:, None, :-1], axis=2)
        return steps + self.means[chosen]


def _determinants(triangular: Floats) -> Array:
    return jnp.diagonal(triangular, axis1=-2, axis2=-1).prod(axis=-1)


def cholesky(matrices: Floats) -> tuple[Array, Array]:
    """The lower factors and their inverses, by elimination. LAPACK cannot be batched safely."""
    identity = np.eye(matrices.shape[-1], dtype=matrices.dtype)
    left, rest = matrices * (1 + 1e-5 * identity), jnp.asarray(identity)
    columns, rows = list[Array](), list[Array]()
    for axis in range(len(identity)):
        pivot = jnp.sqrt(left[..., axis, axis, None])
        column, row = left[..., axis] / pivot, rest[..., axis, :] / pivot
        left -= column[..., None] * column[..., None, :]
        rest = rest - column[..., None] * row[..., None, :]
        columns, rows = [*columns, column], [*rows, row]
    return jnp.stack(columns, axis=-1), jnp.stack(rows, axis=-2)


class _Rounds(NamedTuple):
    """The latest comes first."""

    done: Array  # how many
    points: Array
    laws: Array
    log_weights: Array
    log_targets: Array  # this and the next are kept only for a few rounds
    mixtures: _Mixture

    @classmethod
    def before(cls, dimensions: int, dtype: np.dtype) -> "_Rounds":
        zeros, nothing = partial(jnp.zeros, dtype=dtype), jnp.full((_MOST_ROUNDS, ROUND), -np.inf)
        matrices = zeros((_REMEMBERED, dimensions**2 * 3 // 2, dimensions, dimensions))
        blank = _Mixture(matrices[..., 0, 0], matrices[..., 0], matrices, matrices)
        points, laws = (zeros((*nothing.shape, size)) for size in (dimensions, ONE_LAW.size))
        nothing = nothing.astype(dtype)
        return cls(jnp.int32(0), points, laws, nothing, nothing[:_REMEMBERED], blank)

    def refitted(self, first: FirstProposal) -> _Mixture:
        """The last points are weighted as draws from all their rounds' proposals together."""
        points = self.points[:_REMEMBERED].reshape(-1, first.dimensions)
        indices = self.done - 1 - np.arange(_REMEMBERED, dtype=np.int32)
        later = lax.map(lambda mixture: mixture.density(points), self.mixtures)
        intensity = _share_of_first(indices).sum(dtype=points.dtype) * first.density(points)
        intensity += (1 - _FOR_FIRST) * jnp.sum(later, axis=0, where=indices[:, None] > 0)
        shares = tempered(_log_ratio(self.log_targets.ravel(), intensity))
        return _Mixture.fitted(points, shares, self.mixtures.shares.shape[-1])

    def errors(self) -> Array:
        """If so many rounds count, as if their points were independent."""
        weights = jnp.exp(self.log_weights - jnp.max(self.log_weights[:2]))
        sums, squares = (jnp.cumsum(jnp.sum(each, axis=1)) for each in (weights, weights**2))
        counts = jnp.arange(1, _MOST_ROUNDS + 1, dtype=weights.dtype)
        errors = jnp.sqrt(jnp.abs(squares / sums**2 - 1 / (counts * ROUND)))
        return jnp.where((counts > 1) & (counts <= self.done) & (errors >= 0), errors, np.inf)


def sample(
    target: Callable[[Array], tuple[Array, Array]],
    first: FirstProposal,
    tolerance: Array,
    fewest: Array,
    run: Array,
) -> Weighted:
    """In so many rounds or more, from this run of seeds on.

    ``target`` gives the law at each point, and the log-density.
    """
    dtype = tolerance.dtype

    def step(now: _Rounds) -> _Rounds:
        own = run_of_seeds(run + now.done, ROUND, first.dimensions + 1, dtype)
        unused = jax.tree.map(lambda leaf: leaf[0], now.mixtures)
        mixture = cond(now.done > 0, partial(now.refitted, first), lambda: unused)
        share = _share_of_first(now.done).astype(dtype)
        is_first = np.arange(ROUND)[:, None] < share * ROUND
        points = jnp.where(is_first, first.draw(own), mixture.draw(own))
        laws, logs = target(points)
        density = share * first.density(points) + (1 - share) * mixture.density(points)
        latest = points, laws, _log_ratio(logs, density), logs, mixture
        shifted = jax.tree.map(lambda new, old: jnp.vstack([new[None], old[:-1]]), latest, now[1:])
        return _Rounds(now.done + 1, *shifted)

    def goes_on(now: _Rounds) -> Array:
        is_rough = now.errors().min() > tolerance
        return (now.done < fewest) | (is_rough & (now.done < _MOST_ROUNDS))

    end = while_loop(goes_on, step, _Rounds.before(first.dimensions, dtype))
    errors = end.errors()
    is_counted = jnp.cumsum((errors == errors.min())[::-1])[::-1] > 0
    logs = end.log_weights + jnp.log(is_counted / is_counted.sum(dtype=dtype) / ROUND)[:, None]
    return Weighted._make([*flattened((end.points, end.laws, logs), logs.shape), errors.min()])


def _share_of_first(index: Array) -> Array:
    """In the round that has this index, if there was one."""
    return jnp.where(index > 0, _FOR_FIRST, index == 0)


def _log_ratio(logs: Array, density: Array) -> Array:
    logs -= jnp.log(density)
    return jnp.where(jnp.isfinite(logs), logs, -np.inf)


def tempered(log_weights: Array, least_worth: float = _LEAST_WORTH) -> Array:
    """Shares from the weights, raised to a power that leaves them worth enough points."""

    def shares_at(power: Array) -> Array:
        return jax.nn.softmax(power * log_weights)

    def is_thin(power: Array) -> Array:
        return (jnp.sum(shares_at(power) ** 2) > 1 / least_worth) & (power > 1e-12)

    return shares_at(while_loop(is_thin, lambda power: 0.6 * power, jnp.ones_like(log_weights[0])))
