"""Each unit's own rate, given its counts, averaged over a posterior's particles."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbeta.bayes.batch_sampling.likelihood import within_reach
from jaxbeta.bayes.over_particles import each_cell
from jaxbeta.bayes.particles import Particles
from jaxbeta.fitting.batches import for_each_result
from jaxbeta.fitting.inference.shrinkage import Units, check_level
from jaxbeta.fitting.likelihoods.observed import Observed
from jaxbeta.fitting.likelihoods.observed.counts import Counts
from jaxbeta.fitting.likelihoods.parameters import ONE_LAW
from jaxbeta.law import Family
from jaxbeta.numerics.point import Point
from jaxbeta.properties.counts.marginal import CountsUnder
from jaxbeta.properties.counts.window import Window
from jaxbeta.runtime.arrays import Floats
from jaxbeta.runtime.budget import CPU
from jaxbeta.runtime.chunks import in_chunks
from jaxbeta.runtime.devices import Job
from jaxbeta.runtime.host import host_scope
from jaxbeta.runtime.tracing import jit_with_static
from jaxbeta.special.incomplete import Tail
from jaxbeta.special.inverse import invert_tail

# The more units there are, the less the parameters are in doubt, and the fewer particles serve.
_MANY_UNITS, _FEW_PARTICLES = 1000, 256
_PAIRS_AT_ONCE = CPU.chunk(32)  # of a unit and a law, each with that many nodes
_SECONDS_PER_UNIT = 1e-5, 2e-3  # in a batch: in closed form, and by quadrature


class _Chunk(NamedTuple):
    """Some units, and on a last axis the particles."""

    successes: Floats
    failures: Floats
    laws: Floats
    shares: Floats


class OwnRates(NamedTuple):
    particles: Particles
    units: Units

    def means(self) -> np.ndarray:
        return self._for_each_unit(partial(_means, self.particles.family))

    def quantiles(self, q: float) -> np.ndarray:
        check_level(q)
        return self._for_each_unit(partial(_quantiles, self.particles.family, float(q)))

    @host_scope()
    def _for_each_unit(self, kernel: Callable[[_Chunk], Array]) -> np.ndarray:
        counts = np.column_stack([self.units.successes, self.units.trials - self.units.successes])
        is_known = np.all((counts >= 0) & (counts < np.inf), axis=1)
        distinct, places = np.unique(counts[is_known], axis=0, return_inverse=True)
        is_many = len(distinct) > _MANY_UNITS
        particles = self.particles.thinned(_FEW_PARTICLES) if is_many else self.particles
        laws = np.asarray(particles.points, float)
        shares = np.exp(np.asarray(particles.log_weights, float))

        def of_chunk(some: np.ndarray) -> Array:
            return kernel(_Chunk(some[:, :1], some[:, 1:], laws.T, shares / shares.sum()))

        values = np.full(len(counts), np.nan)
        found = np.asarray(in_chunks(of_chunk, distinct, _PAIRS_AT_ONCE // len(laws)))
        values[is_known] = found[places.ravel()]
        return values


def of_batch(particles: Particles, counts: Counts, q: float | None = None) -> Array:
    """For each unit of each row, the mean or else this quantile. It is traceable."""
    family, shape = particles.family, counts.successes.shape
    seconds = shape[-1] * _SECONDS_PER_UNIT[q is not None or family.degree > 1]
    job = Job(_of_rows, (family,), q, seconds, "Shrinking")
    return for_each_result(job, (particles.points, particles.log_weights, counts), shape[:-1])


def _of_rows(
    family: Family,
    platform: str | None,
    q: Array | None,
    points: Array,
    log_weights: Array,
    counts: Counts,
) -> Array:
    def of_unit(laws: Array, log_weights: Array, unit: Observed) -> Array:
        (successes, failures), shares = (
            (column[:, None] for column in unit.columns),
            jnp.exp(log_weights),
        )
        chunk = _Chunk(successes, failures, within_reach(laws).T, shares / shares.sum())
        return (
            _means(family, chunk) if q is None else _quantiles(family, q.astype(laws.dtype), chunk)
        )

    is_known = ~jnp.isnan(counts.successes + counts.failures + log_weights[..., :1])
    counts = jax.tree.map(lambda column: jnp.where(is_known, column, 1), counts)
    return jnp.where(is_known, each_cell(of_unit, platform, points, log_weights, counts), np.nan)


def _window(family: Family, chunk: _Chunk) -> Window:
    counts = jnp.asarray(chunk.successes), jnp.asarray(chunk.failures)
    return Window.of(CountsUnder(family.law(*chunk.laws), *counts))


@jit_with_static(0)
def _means(family: Family, chunk: _Chunk) -> Array:
    if family.degree == 1:
        alpha, beta = chunk.laws[ONE_LAW["shapes"]]
        means = (alpha + chunk.successes) / (alpha + beta + chunk.successes + chunk.failures)
        return jnp.sum(chunk.shares * means, axis=-1)
    masses, x = _window(family, chunk).masses()
    return jnp.sum(chunk.shares * jnp.sum(masses * x, axis=0) / jnp.sum(masses, axis=0), axis=-1)


@jit_with_static(0)
def _quantiles(family: Family, q: Floats | float, chunk: _Chunk) -> Array:
    """The search starts from the beta with the same mean and variance."""
    window = _window(family, chunk)
    masses, x = window.masses()
    totals = jnp.sum(masses, axis=0)
    shares = chunk.shares * masses / totals
    mean = jnp.sum(shares * x, axis=(0, -1))
    variance = jnp.sum(shares * (x - mean[:, None]) ** 2, axis=(0, -1))
    concentration = mean * (1 - mean) / variance - 1
    shapes = mean * concentration, (1 - mean) * concentration
    return invert_tail(
        _tail, (window, totals, chunk.shares), *shapes, Tail.at_level(jnp.asarray(q))
    ).p


def _tail(mixture: tuple[Window, Array, Floats], x: Point) -> tuple[Tail, Array]:
    window, totals, shares = mixture
    each = window.tails(Point(*(side[:, None] for side in x)), totals)
    below, above, density = (jnp.log(jnp.sum(shares * values, axis=-1)) for values in each)
    return Tail.smaller(below, above), density
