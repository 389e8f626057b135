"""What every distribution on the unit interval shares."""

import numbers
from typing import TYPE_CHECKING, ClassVar, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import promote_shapes

from jaxbeta import densities
from jaxbeta.distributions.pytree import (
    PytreeDistribution,
    Shape,
    distribution_methods,
    in_common_type,
    validate_sample,
)
from jaxbeta.law import Family, Law
from jaxbeta.properties import entropy, modes, moments, tails
from jaxbeta.runtime.arrays import Flags, Floats
from jaxbeta.runtime.tracing import jit, jit_with_static
from jaxbeta.runtime.trees import common_float
from jaxbeta.special.incomplete import Tail

# A parameter as a distribution holds it: a plain number stays one.
Parameter: TypeAlias = Floats | float


def as_parameter(value: ArrayLike) -> Parameter:
    """A number or array. One on the host stays there, so that it is exact and can be checked."""
    if isinstance(value, jax.Array | float):
        return value
    if isinstance(value, int):
        return float(value)
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))
    return jnp.asarray(value) if traced else np.asarray(value)


def check_if_known(condition: Flags | bool, message: str) -> None:
    """Raise unless the condition holds everywhere, if that is known before the program runs."""
    if not isinstance(condition, jax.core.Tracer) and not np.all(condition):
        raise ValueError(message)


def is_whole(n: float) -> bool:
    """Whether the order of a moment is 0, 1, 2, ..."""
    if (
        isinstance(n, jax.core.Tracer)
        or np.ndim(n)
        or not isinstance(np.asarray(n).item(), numbers.Real)
    ):
        raise TypeError(
            f"The order of a moment must be one plain number, known when tracing, not {n!r}."
        )
    return bool(n >= 0 and float(n).is_integer())


@distribution_methods
class ByTails:
    """The methods that follow from a distribution's smaller tail and the inverse of that."""

    def _tail(self, value: ArrayLike) -> Tail:
        raise NotImplementedError

    def _quantile(self, level: Tail) -> Array:
        raise NotImplementedError

    def cdf(self, value: ArrayLike) -> Array:
        """P(X ≤ value)."""
        return _side(self._tail(value), upper=False, logarithm=False)

    def sf(self, value: ArrayLike) -> Array:
        """P(X > value), without the cancellation in 1 − cdf."""
        return _side(self._tail(value), upper=True, logarithm=False)

    def log_cdf(self, value: ArrayLike) -> Array:
        """log P(X ≤ value), also where the probability underflows."""
        return _side(self._tail(value), upper=False, logarithm=True)

    def log_sf(self, value: ArrayLike) -> Array:
        """log P(X > value), also where the probability underflows."""
        return _side(self._tail(value), upper=True, logarithm=True)

    def icdf(self, q: ArrayLike) -> Array:
        """The quantile function; NaN for q outside [0, 1]."""
        return self._quantile(self._level(q))

    def isf(self, q: ArrayLike) -> Array:
        """The x with P(X > x) = q, for q as small as the type allows."""
        return self._quantile(self._level(q).mirrored())

    def _level(self, q: ArrayLike) -> Tail:
        # The logarithm is taken in the widest type that will meet it.
        q = jnp.asarray(q)
        return _at_level(q.astype(common_float((self, q))))


def tail_of(distribution: Distribution, value: ArrayLike) -> Tail:
    """The smaller tail of a ``ByTails``, or of a wrapper that passes its base's on."""
    return distribution._tail(value)  # noqa: SLF001


def quantile_of(distribution: Distribution, level: Tail) -> Array:
    """The inverse of ``tail_of``."""
    return distribution._quantile(level)  # noqa: SLF001


_at_level = jit(Tail.at_level)


@jit_with_static(1, 2)
def _side(tail: Tail, upper: bool, logarithm: bool) -> Array:
    tail = tail.mirrored() if upper else tail
    return tail.log_lower() if logarithm else tail.lower()


@distribution_methods
class ByCentralMoments:
    def _central_moment(self, n: int) -> Array:
        raise NotImplementedError

    @property
    def variance(self) -> Array:
        return self._central_moment(2)

    @property
    def skewness(self) -> Array:
        return self._central_moment(3) / self.variance**1.5

    @property
    def kurtosis(self) -> Array:
        return self._central_moment(4) / self.variance**2 - 3


class ProportionDistribution(PytreeDistribution):
    """The type of a fitted distribution: a family or a ``Mixture``, perhaps rescaled or inflated.

    It adds nothing at run time. A ``Mixture`` has no ``mode`` or ``entropy``, and may lack
    ``rsample``. A ``ZeroOneInflated`` lacks that and ``mean_odds_against``.
    """

    if TYPE_CHECKING:

        def log_prob(self, value: ArrayLike, intermediates: object = None) -> Array: ...
        def cdf(self, value: ArrayLike) -> Array: ...
        def sf(self, value: ArrayLike) -> Array: ...
        def log_cdf(self, value: ArrayLike) -> Array: ...
        def log_sf(self, value: ArrayLike) -> Array: ...
        def icdf(self, q: ArrayLike) -> Array: ...
        def isf(self, q: ArrayLike) -> Array: ...
        @property
        def mean(self) -> Array: ...
        @property
        def variance(self) -> Array: ...
        @property
        def skewness(self) -> Array: ...
        @property
        def kurtosis(self) -> Array: ...
        @property
        def mode(self) -> Array: ...
        @property
        def mean_odds_against(self) -> Array: ...
        def moment(self, n: float) -> Array: ...
        def entropy(self) -> Array: ...
        def reflect(self) -> Self: ...


@distribution_methods
class UnitDistribution(ByTails, ProportionDistribution):
    """A distribution on [0, 1] whose methods are those of its ``Law``."""

    support = constraints.unit_interval
    _family: ClassVar[Family]
    _leading: ClassVar[tuple[float, ...]] = ()  # α and β, for a class that fixes them

    def __init__(self, *parameters: ArrayLike, validate_args: bool | None = None) -> None:
        values = [as_parameter(value) for value in parameters]
        for name, value in zip(self.arg_constraints, promote_shapes(*values), strict=True):
            setattr(self, name, value)
        super().__init__(jnp.broadcast_shapes(*map(jnp.shape, values)), validate_args=validate_args)

    @property
    def _parameters(self) -> list[Parameter]:
        return [getattr(self, name) for name in self.arg_constraints]

    @property
    def _shape(self) -> Shape:
        return jnp.broadcast_shapes(*map(jnp.shape, self._parameters))

    @property
    def _law(self) -> Law:
        return self._law_and(0.0)[0]

    def _law_and(self, value: ArrayLike) -> tuple[Law, Array]:
        """The law and the value, so typed that plain Python parameters follow the value."""
        value = jnp.asarray(value)
        return self._family.law(*self._leading, *self._parameters, like=value), value

    @validate_sample
    def log_prob(self, value: ArrayLike, intermediates: object = None) -> Array:
        """The log-density: its true limit at 0 and 1, and −inf outside."""
        return densities.logpdf(*self._law_and(value))

    def _tail(self, value: ArrayLike) -> Tail:
        return tails.tail(*self._law_and(value))

    def _quantile(self, level: Tail) -> Array:
        return tails.quantile(self._law_and(level.log_mass)[0], level)

    def _draws(self, key: Array, shape: Shape) -> Array:
        return tails.draw(self._law, key, shape)

    @property
    def mean(self) -> Array:
        return moments.mean(self._law)

    @property
    def variance(self) -> Array:
        return moments.spread(self._law, "variance")

    @property
    def skewness(self) -> Array:
        return moments.spread(self._law, "skewness")

    @property
    def kurtosis(self) -> Array:
        """The excess kurtosis, which is 0 for a normal distribution."""
        return moments.spread(self._law, "kurtosis")

    @property
    def mode(self) -> Array:
        """Where the density is highest, which may be an end; NaN if no one point is."""
        return modes.mode(self._law)

    def moment(self, n: float) -> Array:
        """E[Xⁿ] for any real n, so that ``moment(-1)`` is E[1/X]; infinite where it diverges."""
        if is_whole(n):
            return moments.whole_moment(self._law, int(n))
        return moments.product_moment(self._law, float(n))

    @property
    def mean_odds_against(self) -> Array:
        """E[(1 − X)/X]; infinite where it diverges."""
        return moments.product_moment(self._law, -1.0, 1.0)

    def entropy(self) -> Array:
        return entropy.entropy(self._law)

    @in_common_type
    def reflect(self) -> Self:
        """The distribution of 1 − X."""
        values = self.get_args()
        if "alpha" in values:
            values["alpha"], values["beta"] = values["beta"], values["alpha"]
        if "gamma" in values:
            values["gamma"] = 1 - values["gamma"]
        return type(self)(**values, validate_args=self._validate_args)


def law_of(distribution: UnitDistribution, like: ArrayLike = 0.0) -> Law:
    """Its law, in the floating type that its parameters share with ``like``."""
    return distribution._law_and(like)[0]  # noqa: SLF001
