"""What can be observed of a proportion, one kind in each file. Read ``exact`` first.

Nothing outside this folder asks which kind it has. So a new subclass of ``Observed`` works at once
with covariates, priors, residuals, resampling, figures and pickles.
"""

import abc
import dataclasses
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self, TypeVar

import jax
import numpy as np
from jax import Array
from scipy import special

from jaxbeta.fitting.likelihoods.derivatives import Derivatives, by_autodiff
from jaxbeta.fitting.search.protocol import Span
from jaxbeta.law import Family, Law
from jaxbeta.messages import counted
from jaxbeta.runtime.arrays import Flags, Floats, Integers, xp

if TYPE_CHECKING:
    from jaxbeta.fitting.likelihoods.observed.exact import Exact

Kind = TypeVar("Kind", bound=type["Observed"])
_KINDS: dict[str, type["Observed"]] = {}


def register_kind(cls: Kind) -> Kind:
    """Make a subclass of ``Observed`` a pytree.

    Under ``register_dataclass``, classes with as many fields have equal structures, and about one
    time in a hundred ``jit`` would run the program for one kind on the data of another.
    """
    keys = [jax.tree_util.GetAttrKey(field.name) for field in dataclasses.fields(cls)]
    jax.tree_util.register_pytree_with_keys(
        cls,
        lambda observed: (zip(keys, observed.columns, strict=True), None),
        lambda _, columns: cls(*columns),
        lambda observed: (observed.columns, None),
    )
    return cls


class Outcome(NamedTuple):
    """For each row, whether it is exactly 0, exactly 1, or neither."""

    zero: Flags
    one: Flags
    between: Flags


@dataclasses.dataclass(frozen=True, eq=False)
class Observed(abc.ABC):
    """A dataclass of arrays under ``register_kind``, each with one number for each row.

    A subclass gives ``kind``, ``cost`` and the abstract methods. The other members suit a kind
    that sees the proportion itself, if only roughly, and are overridden where they do not.
    """

    kind: ClassVar[str]  # its name in a stored result, which must never change
    cost: ClassVar[int]  # the work for one row, in evaluations of the density
    noun: ClassVar[str] = "value"  # for an axis, if the data have no name
    # Whether each row is a rate of successes in some ``trials``, and so has binomial noise.
    has_noise: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            _KINDS[cls.kind] = cls

    @staticmethod
    def named(kind: str) -> type["Observed"]:
        if kind not in _KINDS:
            raise ValueError(
                f"These data are of the kind {kind!r}, from a later jaxbeta. Upgrade to open them."
            )
        return _KINDS[kind]

    @property
    def columns(self) -> list[Floats]:
        """The arrays, as the constructor takes them."""
        return [getattr(self, field.name) for field in dataclasses.fields(self)]

    def take(self, rows: Integers | Flags) -> Self:
        return jax.tree.map(lambda column: column[rows], self)

    # The likelihood. These are traced.

    @abc.abstractmethod
    def terms(self, law: Law) -> tuple[Array, Array]:
        """Each row's log-likelihood; and its log J if it is an exact value, or else 0."""

    def rough_terms(self, law: Law) -> Array:
        """The log-likelihoods to about 1e-6, by any quicker route. They need no derivatives."""
        return self.terms(law)[0]

    def smooth(self) -> "Observed":
        """The same rows, with ``terms`` that JAX can differentiate to any order."""
        return self

    def derivatives(self, law: Law, stiffness: Floats | float) -> Derivatives:
        """Those of the terms. A kind that has exact values must subtract the barrier's."""
        return by_autodiff(lambda law: self.terms(law)[0], law)

    @abc.abstractmethod
    def log_tails(self, law: Law) -> tuple[Array, Array]:
        """The log-probabilities of an outcome wholly below this one, and of one wholly above."""

    # The search. These run in NumPy or are traced, so they are written with ``xp``.

    @abc.abstractmethod
    def span(self) -> Span:
        """Roughly where in [0, 1] each row lies. It guides the starts, and figures show it."""

    def outcome(self) -> Outcome:
        """No row is on a point mass, unless the kind says so here and has ``with_ends``."""
        never = xp.zeros_like(self.columns[0], dtype=bool)
        return Outcome(never, never, ~never)

    def as_exact(self) -> "Exact | None":
        """The rows as exact values, if every row of this kind is one. α and β are then profiled."""
        return None

    # A batch, whose arrays have a data set on each last axis. These are traced.

    @classmethod
    def around(cls, x: Array) -> Self:
        """Harmless observations of these proportions. Only a kind that batches take needs it."""
        raise NotImplementedError(f"Observations of the kind {cls.kind!r} cannot be in a batch.")

    @classmethod
    def under(cls, family: Family) -> type[Self]:
        """The same kind, with the ``cost`` that it has in this family."""
        return cls

    def can_fit(self, weights: Array, parameters: int) -> Flags:
        """Which data sets pass ``check_fittable``."""
        return xp.maximum(xp.sum(weights > 0, axis=-1), weights.sum(axis=-1)) > parameters

    def can_integrate(self, weights: Array, parameters: int) -> Flags:
        """Which data sets pass ``check_integrable``."""
        (lower, upper), is_used = self.span(), weights > 0
        has_density = xp.any(is_used & (lower == upper), axis=-1) & (not self.has_noise)
        must_fit = has_density & (parameters > 0 or weights.sum(axis=-1) > 1)
        return xp.where(must_fit, self.can_fit(weights, parameters), is_used.any(axis=-1))

    # Checks, diagnostics and simulation. These run in NumPy.

    def check_fittable(self, weights: np.ndarray, parameters: int, of_law: int, name: str) -> None:
        """Refuse rows that cannot determine a model.

        Args:
            parameters: how many the model has.
            of_law: how many of those must be told from the shape of one row's law.
            name: what to call the data in a message.
        """
        count = max(len(weights), weights.sum())
        if count <= parameters:
            raise ValueError(
                f"{name} is too short: fitting {counted(parameters, 'parameter')} takes at least "
                f"{parameters + 1} usable observations, and it has {count:g}."
            )

    def check_integrable(self, weights: np.ndarray, parameters: int, name: str) -> None:
        """Refuse rows that have no posterior. Any probabilities have one, since none exceeds 1.

        If the prior leaves no ``parameters`` to be determined, so has a single value.
        """
        if self.is_density().any() and (parameters > 0 or weights.sum() > 1):
            self.check_fittable(weights, parameters, parameters, name)
        elif not len(weights):
            raise ValueError(f"{name} has no usable observations, and a posterior needs one.")

    def shown(self) -> tuple[np.ndarray, np.ndarray]:
        """Where a figure or a residual puts each row, from and to; NaN for a row with no place."""
        lower, upper = self.span()
        return np.asarray(lower), np.asarray(upper)

    def is_density(self) -> np.ndarray:
        """Which rows have a density, and not a probability. By default, those that span a point."""
        lower, upper = self.span()
        return np.asarray((lower == upper) & self.outcome().between)

    def imputed(self, alpha: float, beta: float, levels: np.ndarray) -> np.ndarray:
        """The logit of roughly this quantile of each row's proportion, given that it is Beta(α, β).

        Such values only guide a posterior's integral.
        """
        lower, upper = self.span()
        return special.logit(lower + levels * (upper - lower))

    def trials(self) -> np.ndarray:
        """Given its proportion x, a row varies as the mean of this many Bernoulli(x) draws."""
        return np.full(len(self.columns[0]), np.inf)

    @abc.abstractmethod
    def redrawn(self, x: np.ndarray, generator: np.random.Generator) -> Self:
        """What would have been observed if the rows' proportions were x."""

    def with_ends(self, zero: np.ndarray, one: np.ndarray) -> Self:
        """With these rows at exactly 0 and 1. Only a kind that takes point masses needs it.

        Such a kind must bear ½ in every column of those rows. Its ``redrawn`` sees only the other
        rows, and so may get more proportions than it has rows.
        """
        raise NotImplementedError(f"Observations of the kind {self.kind!r} have no point masses.")
