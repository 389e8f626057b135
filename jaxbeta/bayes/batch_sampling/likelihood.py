"""The log-likelihood of one data set under many laws, and an outline of its data."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbeta.fitting.likelihoods.observed import Observed
from jaxbeta.fitting.likelihoods.parameters import ONE_LAW
from jaxbeta.fitting.likelihoods.problem import Problem
from jaxbeta.law import Family, Law
from jaxbeta.runtime.chunks import split
from jaxbeta.runtime.loops import fori_loop
from jaxbeta.special import limits

_MOST_AT_ONCE, _FEWEST_CHUNKS = 8, 16  # of the observations


def tallied(problem: Problem) -> Problem:
    """Each distinct observation once, with all its weight. Those of no weight come last."""
    given = [*map(jnp.asarray, (problem.weights == 0, *problem.observed.columns, problem.weights))]
    _, *columns, weights = lax.sort(given, num_keys=len(given) - 1)
    is_new = jnp.any(jnp.diff(jnp.stack(columns)) != 0, axis=0)
    places = jnp.pad(jnp.cumsum(is_new, dtype=np.int32), (1, 0))
    firsts = jnp.searchsorted(places, jnp.arange(len(places), dtype=np.int32), method="sort")
    observed = type(problem.observed)(*(jnp.take(each, firsts, mode="clip") for each in columns))
    return problem.replace(
        observed=observed, weights=jnp.zeros_like(weights).at[places].add(weights)
    )


def reach(dtype: np.dtype) -> tuple[float, float]:
    """The least and greatest α + β at which this type gives the probabilities of observations."""
    least, greatest = getattr(limits.INTEGRALS, dtype.name)
    return 100 * least, greatest / 2


def within_reach(laws: Array) -> Array:
    """Of rows (α, β, γ, δ), any out of reach gives way to the nearest with the same mean."""
    (low, high), shapes = reach(laws.dtype), laws[:, ONE_LAW["shapes"]]
    total = shapes.sum(axis=1, keepdims=True)
    shapes = jnp.maximum(shapes * (total.clip(low, high) / total), low / 50)
    return jnp.hstack([shapes, laws[:, ONE_LAW.map]])


def law_of(family: Family, observed: Observed, laws: Array) -> Law:
    """A density, unlike a probability, can be had at any shapes."""
    return family.law(*(laws if observed.as_exact() else within_reach(laws)).T)


def log_likelihoods(problem: Problem, laws: Array) -> Array:
    """At each row (α, β, γ, δ). The work ends with the last observation that has weight."""
    length = len(problem.weights)
    law = law_of(problem.family, problem.observed, laws)
    size = min(_MOST_AT_ONCE, math.ceil(length / _FEWEST_CHUNKS))
    chunks = split((problem.observed, jnp.pad(problem.weights, (0, -length % size))), size)

    def add(index: Array, total: Array) -> Array:
        observed, weights = jax.tree.map(lambda leaf: jnp.asarray(leaf)[index, :, None], chunks)
        return total + jnp.sum(jnp.where(weights > 0, weights * observed.rough_terms(law), 0), 0)

    last = jnp.max(jnp.where(problem.weights > 0, jnp.arange(length, dtype=np.int32), 0))
    return fori_loop(np.int32(0), last // size + 1, add, jnp.zeros_like(laws[:, 0]))


class Outline(NamedTuple):
    """Roughly what a data set says."""

    mean_logit: Array
    end: Array  # −1 if the data set no lower limit to the mean, 1 if no upper one, and else 0
    trials: Array  # in all, that would locate the observations as closely
    rounding: Array  # of the log-likelihood, in units of eps

    @classmethod
    def of(cls, problem: Problem) -> "Outline":
        observed, weights = problem.observed, problem.weights
        (lower, upper), is_used = places_of(observed), weights > 0
        middle = (lower + upper) / 2
        trials = jnp.asarray(
            observed.trials()
            if observed.has_noise
            else middle * (1 - middle) / (upper - lower) ** 2
        )
        # A closed form, or a difference of two tails, loses fewer digits than a quadrature.
        is_summed = observed.has_noise and problem.family.degree > 1
        losses = 8 + jnp.where(trials < np.inf, trials / 4 if is_summed else jnp.sqrt(trials), 0)
        each = jnp.stack([middle, 1 - middle, trials, losses])
        below, above, total, rounding = jnp.sum(weights * each, axis=1, where=is_used)
        half = observed.has_noise * weights.sum() / (2 * total)  # of a success, and of a failure
        logit = jnp.log((below + half) / jnp.maximum(above + half, np.finfo(half.dtype).eps))
        is_zero, is_one = (jnp.all(at_end, where=is_used) for at_end in (lower == 0, upper == 1))
        return cls(logit, is_one.astype(logit.dtype) - is_zero, total, rounding)


def places_of(observed: Observed) -> tuple[Array, Array]:
    """Each interval's ends, or each unit's raw rate twice."""
    lower, upper = observed.shown() if observed.has_noise else observed.span()
    return jnp.asarray(lower), jnp.asarray(upper)
