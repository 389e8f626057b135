"""The member of a family that has given quantiles."""

from collections.abc import Iterator
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike
from scipy import optimize, special

from jaxbeta import cubic
from jaxbeta.law import FAMILIES, IDENTITY, Family
from jaxbeta.messages import warn
from jaxbeta.properties.tails import quantile, rough_tail
from jaxbeta.runtime.arrays import Floats
from jaxbeta.runtime.host import host_scope
from jaxbeta.runtime.tracing import jit_with_static
from jaxbeta.special.incomplete import Tail

_ATTAINED = 1e-7  # the largest miss, in the logit of a probability, that counts as none
_GAMMAS = (0.5, 0.25, 0.75, 0.1, 0.9, 0.02, 0.98)
_DELTAS = (1 / 3, 0.55, 0.7, 0.85, 0.15, 0.96)


def match_quantiles(family: Family, probabilities: ArrayLike, values: ArrayLike) -> list[float]:
    """Parameters by least squares in logit F(value), from the lowest degree that is exact."""
    probabilities, values = _checked(probabilities, values)
    with host_scope():
        best, least = np.zeros(0), np.inf
        for start, size in _starts(family, probabilities, values):
            refined, misses = _refine(family, start, size, special.logit(probabilities), values)
            if misses @ misses < least * (1 - 1e-6):
                best, least = refined, misses @ misses
            if least < _ATTAINED**2:
                break
        parameters = [*np.exp(best[:2]).tolist(), *best[2 : family.degree + 1].tolist()]
        if least >= _ATTAINED**2:
            reached = np.asarray(
                quantile(family.law(*parameters), Tail.at_level(jnp.asarray(probabilities)))
            )
            worst = np.argmax(np.abs(reached - values))
            warn(
                f"No {family.label} distribution was found with these quantiles. The closest is "
                f"off by up to {abs(reached - values)[worst]:.3g}: its {probabilities[worst]:g} "
                f"quantile is {reached[worst]:.4g}, not {values[worst]:g}. Give fewer quantiles"
                f"{_other_families(family)}."
            )
    return parameters


def _other_families(family: Family) -> str:
    """Advice, if there is a family that reaches further."""
    larger = [other.label for other in FAMILIES.values() if other.contains(family)]
    return f", or try a larger family: {', '.join(larger)}" if larger else ""


def _checked(probabilities: ArrayLike, values: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    pairs = np.asarray(probabilities, float), np.asarray(values, float)
    if pairs[0].ndim != 1 or pairs[0].shape != pairs[1].shape or pairs[0].size < 2:
        raise ValueError(
            "Give probabilities and values as two lists of the same length, at least 2."
        )
    order = np.argsort(pairs[0])
    for name, column in zip(("probabilities", "values"), pairs, strict=True):
        if not np.all((column > 0) & (column < 1)):
            raise ValueError(
                f"The {name} must lie strictly between 0 and 1, but are {column.tolist()}. "
                "Divide percentages by 100."
            )
        if np.any(np.diff(column[order]) <= 0):
            raise ValueError(
                "The values must be strictly increasing in the probabilities, with no repeats."
            )
    return pairs[0][order], pairs[1][order]


def _starts(
    family: Family, probabilities: np.ndarray, values: np.ndarray
) -> Iterator[tuple[np.ndarray, int]]:
    """Points (log α, log β, γ, δ), each with how many of its entries are free."""
    grids = ([IDENTITY], product(_GAMMAS, IDENTITY[1:]), product(_GAMMAS, _DELTAS))
    for degree, grid in enumerate(grids[: family.degree], 1):
        for shape in grid:
            # The logit of a beta variable is roughly normal, with variance 1/α + 1/β.
            logits = special.logit(np.asarray(cubic.inverse(values, *shape)))
            deviation, location = np.polyfit(special.ndtri(probabilities), logits, 1)
            shapes = (1 + np.exp([location, -location])) / deviation**2 + 1 / (1 + deviation)
            yield np.array([*np.clip(np.log(shapes), -6, 20), *shape]), degree + 1


@jit_with_static(0)
def _logit_cdf(family: Family, point: Floats, values: Floats) -> tuple[Array, Array]:
    """The derivatives of logit F at the values, and logit F itself."""

    def logits(point: Array) -> tuple[Array, Array]:
        tail = rough_tail(family.law(*jnp.exp(point[:2]), *point[2:]), jnp.asarray(values))
        return (tail.log_lower() - tail.mirrored().log_lower(),) * 2

    return jax.jacfwd(logits, has_aux=True)(point)


def _refine(
    family: Family, start: np.ndarray, size: int, targets: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    def evaluate(free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return jax.device_get(_logit_cdf(family, np.concatenate([free, start[size:]]), values))

    result = optimize.least_squares(
        lambda free: evaluate(free)[1] - targets,
        start[:size],
        lambda free: evaluate(free)[0][:, :size],
        bounds=([-12, -12, 0, 0][:size], [30, 30, 1, 1][:size]),
        gtol=1e-15,
        xtol=1e-14,
        ftol=1e-10,
        max_nfev=300,
    )
    return np.concatenate([result.x, start[size:]]), result.fun
