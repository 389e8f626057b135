"""A posterior's prior: as users give it, and as a density of z = log(α / β) and s = log(α + β)."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution
from scipy import special

from jaxbeta.bayes.given_prior import Given
from jaxbeta.fitting.inputs.types import PriorLike
from jaxbeta.fitting.likelihoods.prior import (
    OF_SHAPES,
    NamedPrior,
    check_distribution,
    checked_prior,
)
from jaxbeta.fitting.search.layout import MAP
from jaxbeta.law import FAMILIES, Family
from jaxbeta.numerics.elementary import log
from jaxbeta.numerics.peaks import Peaks, Support
from jaxbeta.numerics.point import Point
from jaxbeta.runtime.arrays import Floats, is_traced, xp
from jaxbeta.runtime.host import host_scope
from jaxbeta.runtime.tracing import jit_with_static
from jaxbeta.runtime.trees import flattened

if TYPE_CHECKING:
    from jaxbeta.bayes.learned.prior import LearnedPrior

# By default z is twice Student's t with 3 degrees of freedom. κ = αβ / (α + β) is about one over
# the variance of the logit, however rare the rate, and its logarithm is a mixture of two normals.
# Without the second, five values that agree to five digits would predict a far wider spread.
_Z_SCALE = 2.0
_USUAL, _TIGHT = (0.998, 1.5, 2.0), (0.002, 7.0, 3.0)  # the share, mean and deviation of each
_NAMES = (*OF_SHAPES, *MAP)
_MOST_NUMBERS = 1000  # in a given distribution, which is evaluated millions of times


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Priors:
    """The ``prior`` of a posterior, checked. In a batch's result, each leaf has the batch axes."""

    given: dict[str, Distribution]
    is_weak: bool = dataclasses.field(default=False, metadata={"static": True})  # in γ and δ
    learned: "LearnedPrior | None" = None  # which takes the place of all others

    @classmethod
    def of(cls, prior: PriorLike) -> "Priors":
        if not isinstance(prior, Mapping):
            checked_prior(prior, FAMILIES["beta"])
            return cls({}, prior == "weak")
        for name, one in prior.items():
            if name not in _NAMES:
                raise ValueError(
                    f"Only mean, concentration, gamma and delta take a prior, not {name!r}. The "
                    "mean is alpha / (alpha + beta), and the concentration is alpha + beta."
                )
            check_distribution(name, one)
            if name in OF_SHAPES and sum(map(np.size, jax.tree.leaves(one))) > _MOST_NUMBERS:
                raise ValueError(
                    f"The prior on {name} has too many components. For a posterior's predictive, "
                    "pass its simplified()."
                )
        return cls(dict(prior))

    @property
    def of_shapes(self) -> dict[str, Distribution]:
        return {name: self.given[name] for name in OF_SHAPES if name in self.given}

    @property
    def of_map(self) -> NamedPrior:
        """As a fit would take it."""
        given = {str(name): self.given[name] for name in MAP if name in self.given}
        return "weak" if self.is_weak else given or None

    @property
    def names(self) -> list[str]:
        return [name for name in _NAMES if name in self.given]

    def used_by(self, family: Family) -> "Priors":
        """Without any on a parameter that the family lacks."""
        names = [name for name in self.names if name in (*OF_SHAPES, *family.parameters)]
        given = {name: self.given[name] for name in names}
        return Priors(given, self.is_weak and family.degree > 1, self.learned)

    def for_each_row(self, batch: tuple[int, ...]) -> "Priors":
        return jax.tree.map(lambda leaf: xp.broadcast_to(leaf, batch + np.shape(leaf)), self)

    def named(self, batch: tuple[int, ...]) -> NamedPrior:
        """The argument that gives it. A parameter that may vary by row keeps the batch axes."""

        def shared(leaf: Floats) -> Floats:
            if is_traced(leaf) or not leaf.size:
                return leaf
            rows = flattened(np.asarray(leaf), batch)
            return rows[0] if np.all(rows == rows[0]) else leaf

        given = jax.tree.map(shared, self.given) if batch else self.given
        return {name: given[name] for name in self.names} or self.of_map


class ShapePrior(NamedTuple):
    """The density of z, times that of s given z. None stands for the default of either."""

    mean: Given | None = None
    concentration: Given | None = None

    @classmethod
    def of(cls, given: Mapping[str, Distribution], dtype: np.dtype) -> "ShapePrior":
        mean, concentration = map(given.get, OF_SHAPES)
        return cls(
            None if mean is None else Given.of_mean(mean, dtype),
            None if concentration is None else Given.of_concentration(concentration, dtype),
        )

    @classmethod
    def for_own_rates(cls, rate: float, trials: float) -> "ShapePrior":
        """The default, but that the median concentration is under a typical unit's trials.

        Counts can hardly tell greater ones apart. A prior that favours those pools the units too
        much, so that with few trials their 95% intervals cover 90%.
        """
        _, log_kappa, deviation = _USUAL
        median = 1 / (rate * (1 - rate) / math.exp(log_kappa) + 1 / trials)
        return cls(concentration=Given(np.array(math.log(median)), np.array(deviation)))

    @property
    def smoothed(self) -> "ShapePrior":
        """A prior like this one, with no ends or kinks, for a search to follow."""
        return ShapePrior(*(one and one._replace(other=None) for one in self))

    @property
    def error(self) -> Array | int:
        """What it adds to that of a log evidence."""
        return sum(one.error for one in self if one)

    def log_density(self, p: Array, q: Array, s: Array) -> Array:
        """p and q are α and β over their sum."""
        point = Point(p, q, log(p / q))
        of_z = self.mean.log_of_mean(point) if self.mean else _log_of_logit(point.logit)
        if self.concentration:
            return of_z + self.concentration.log_of_concentration(s)
        return of_z + _log_of_log_kappa(s + log(p * q))

    def is_gentle(self, shapes: Array, z_deviation: Array, s_deviation: Array) -> Array | bool:
        """Whether it is as smooth as a normal rule about this α and β needs."""
        (alpha, beta), (mean, concentration) = shapes, self
        in_z = not mean or mean.is_gentle(jnp.log(alpha / beta), z_deviation)
        in_s = not concentration or concentration.is_gentle(jnp.log(alpha + beta), s_deviation)
        return in_z & in_s

    def support_of_z(self, origin: Floats | float = 0.0) -> Support | None:
        """Measured from this z. Only a prior that may end within (0, 1) has one."""
        if self.mean and self.mean.other:
            return Support(*(end - origin for end in self.mean.other.support))
        return None

    def peaks_in_z(
        self,
        log_density: Callable[[Floats], Floats],
        places: Floats,
        deviations: Floats,
        origin: Floats | float = 0.0,
    ) -> Peaks:
        """The posterior's at each s, from a guess at the likelihood's. z is less the ``origin``.

        A new first axis has one peak; or if there is a ``support_of_z``, two in its free
        coordinate. They are those nearest the likelihood's and the prior's, and may be the same.
        """
        starts = [(places, deviations)]
        if self.mean:
            centre, spread = self.mean.centre - origin, self.mean.spread
            is_taken = bool(self.mean.other) | (spread < deviations)
            own = xp.where(is_taken, centre, places), xp.minimum(spread, deviations)
            starts = [*starts, own] if self.mean.other else [own]
        places, deviations = (xp.stack(values) for values in zip(*starts, strict=True))
        if support := self.support_of_z(origin):
            return support.peaks_of(log_density, places, deviations)
        return Peaks.of(log_density, places, deviations)


def default_shapes(levels: Floats) -> np.ndarray:
    """Rows (α, β), at the default prior's quantiles of z and of κ, from rows of two levels."""
    grid = np.linspace(-10, 20, 601)
    passed = sum(share * special.ndtr((grid - mean) / sd) for share, mean, sd in (_USUAL, _TIGHT))
    z = _Z_SCALE * special.stdtrit(3, levels[:, 0])
    log_kappa = np.interp(levels[:, 1], passed, grid)
    return np.exp(log_kappa)[:, None] * (1 + np.exp(np.column_stack([z, -z])))


def _log_of_logit(z: Array) -> Array:
    return -2 * log(1 + z * z / (3 * _Z_SCALE**2)) - math.log(_Z_SCALE * math.pi * math.sqrt(3) / 2)


def _log_of_log_kappa(value: Array) -> Array:
    usual, tight = (
        math.log(share / deviation / math.sqrt(2 * math.pi)) - ((value - mean) / deviation) ** 2 / 2
        for share, mean, deviation in (_USUAL, _TIGHT)
    )
    return tight + log(1 + jnp.exp(usual - tight))  # the wider one is never far the smaller


@host_scope()
def checked_shape_prior(given: dict[str, Distribution]) -> ShapePrior:
    """In NumPy's float64, from distributions that are not traced."""
    if not given:
        return ShapePrior()
    prior, errors = jax.device_get(_with_errors(np.dtype(float), given))
    for name, one, error in zip(OF_SHAPES, prior, errors, strict=True):
        limits = "between 0 and 1" if name == "mean" else "above 0"
        if one and one.other and not one.other.log_mass > -np.inf:
            raise ValueError(f"The prior on {name} has no mass {limits}, where the {name} lies.")
        if not error < np.inf:
            raise ValueError(
                f"The prior on {name} cannot be integrated. It must be a proper density with valid "
                "parameters and no point mass, and no peak may be far narrower than its range. "
                f"Unless all of it lies {limits} it needs a cdf. "
                f"Any {'Beta' if name == 'mean' else 'LogNormal'} will do."
            )
    return prior


@jit_with_static(0)
def _with_errors(
    dtype: np.dtype, given: dict[str, Distribution]
) -> tuple[ShapePrior, list[Array | int]]:
    prior = ShapePrior.of(given, dtype)
    return prior, [one.error if one else 0 for one in prior]
