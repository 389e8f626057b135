"""The five families. P is Beta(α, β) with density f, and X = x(P) for a map with slope J."""

from collections.abc import Mapping
from functools import wraps
from typing import Any, Self, TypedDict, Unpack, cast, overload

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from jaxbeta.distributions.base import Parameter, UnitDistribution, law_of
from jaxbeta.distributions.pytree import distribution_methods, with_signature
from jaxbeta.law import FAMILIES
from jaxbeta.properties.elicitation import match_quantiles
from jaxbeta.properties.parametrizations import constrained, located_shapes
from jaxbeta.runtime.precision import keeping_digits
from jaxbeta.runtime.tracing import Function

_WHY_NOT = {
    "mean": "The mean must lie strictly inside (0, 1) and the concentration must be positive. With "
    "gamma at 0 or 1, SQ-beta and SC-beta also need a higher concentration for a mean near that "
    "end.",
    "mode": "With these values the point would be a trough, a lesser peak or one of several, or a "
    "shape would not be positive. Raise the concentration, which must be above 2 for the beta.",
}


class _Named(TypedDict, total=False):
    """What a family's constructor takes after α and β."""

    gamma: ArrayLike
    delta: ArrayLike
    validate_args: bool | None


@distribution_methods
class FamilyDistribution(UnitDistribution):
    """The other ways to build a member of a family."""

    alpha: Parameter
    beta: Parameter

    @classmethod
    def from_mean(
        cls, mean: ArrayLike, concentration: ArrayLike, *shape: ArrayLike, **named: Unpack[_Named]
    ) -> Self:
        """The member with this mean and α + β = concentration. Any γ and δ follow those two.

        Where there is none this raises, or gives NaN shapes if traced or ``validate_args=False``.
        """
        return cls._located("mean", mean, concentration, shape, named)

    @classmethod
    def from_mode(
        cls, mode: ArrayLike, concentration: ArrayLike, *shape: ArrayLike, **named: Unpack[_Named]
    ) -> Self:
        """The member whose density is highest at ``mode``; otherwise as ``from_mean``."""
        return cls._located("mode", mode, concentration, shape, named)

    @classmethod
    def from_quantiles(cls, probabilities: npt.ArrayLike, values: npt.ArrayLike) -> Self:
        """The member whose quantiles at these probabilities are these values.

        Of several, it takes one of the lowest degree. If there is none it returns the closest, and
        warns how far off that is. It runs on the host in float64, and cannot be traced.
        """
        return cls(*match_quantiles(cls._family, probabilities, values))

    @classmethod
    def from_unconstrained(cls, outputs: ArrayLike, *, validate_args: bool | None = None) -> Self:
        """The member for any real numbers, such as a network's: one a parameter, on the last axis.

        Near zero they are log α, log β, and changes in γ and δ of a quarter their size. Zeros give
        the uniform distribution. Further out they level off, so that α and β stay within 0.01 and
        1e6, and γ and δ within 0.01 and 0.99. Half precision is widened to float32.
        """
        return cls(*constrained(cls._family, jnp.asarray(outputs)), validate_args=validate_args)

    @classmethod
    def _located(
        cls,
        target: str,
        location: ArrayLike,
        concentration: ArrayLike,
        shape: tuple[ArrayLike, ...],
        named: Mapping[str, Any],
    ) -> Self:
        template = cls(1.0, 1.0, *shape, **named)
        # Given the rank of γ or δ, these became float64 arrays, which would widen the result.
        template.alpha = template.beta = 1.0
        alpha, beta = _shapes_at(template, location, concentration, target)
        if (
            template._validate_args
            and not isinstance(alpha, jax.core.Tracer)
            and np.isnan(alpha).any()
        ):
            raise ValueError(
                f"No {cls._family.label} distribution has this {target}. {_WHY_NOT[target]}"
            )
        return cls(alpha, beta, *shape, **named)


@keeping_digits
def _shapes_at(
    template: FamilyDistribution, location: ArrayLike, concentration: ArrayLike, target: str
) -> tuple[jax.Array, jax.Array]:
    location, concentration = jnp.asarray(location), jnp.asarray(concentration)
    law = law_of(template, like=location * concentration)
    return located_shapes(law, location, concentration, target)


def _with_numpyro_names(init: Function) -> Function:
    @wraps(init)
    def wrapped(self: object, *shapes: object, **named: object) -> None:
        for theirs, ours in (("concentration1", "alpha"), ("concentration0", "beta")):
            if theirs in named:
                if ours in named:
                    raise TypeError(f"{theirs} is another name for {ours}. Give only one of them.")
                named[ours] = named.pop(theirs)
        init(self, *shapes, **named)

    return cast(Function, with_signature(wrapped))


class Beta(FamilyDistribution):
    """The beta distribution, with density f(x) = x^(α−1) (1 − x)^(β−1) / B(α, β).

    α and β may also be given by NumPyro's names, ``concentration1`` and ``concentration0``.
    """

    _family = FAMILIES["beta"]
    arg_constraints = {"alpha": constraints.positive, "beta": constraints.positive}
    reparametrized_params = list(arg_constraints)

    @overload
    def __init__(
        self, alpha: ArrayLike, beta: ArrayLike, *, validate_args: bool | None = None
    ) -> None: ...
    @overload
    def __init__(
        self,
        *,
        concentration1: ArrayLike,
        concentration0: ArrayLike,
        validate_args: bool | None = None,
    ) -> None: ...
    @_with_numpyro_names  # type: ignore[misc]  # it is what takes the second form
    def __init__(
        self, alpha: ArrayLike, beta: ArrayLike, *, validate_args: bool | None = None
    ) -> None:
        super().__init__(alpha, beta, validate_args=validate_args)

    @property
    def concentration1(self) -> Parameter:
        """NumPyro's name for α."""
        return self.alpha

    @property
    def concentration0(self) -> Parameter:
        """NumPyro's name for β."""
        return self.beta


class _QuadraticFamily(FamilyDistribution):
    arg_constraints = Beta.arg_constraints | {"gamma": constraints.unit_interval}
    reparametrized_params = list(arg_constraints)
    gamma: Parameter

    def __init__(
        self,
        alpha: ArrayLike,
        beta: ArrayLike,
        gamma: ArrayLike,
        *,
        validate_args: bool | None = None,
    ) -> None:
        super().__init__(alpha, beta, gamma, validate_args=validate_args)


class _CubicFamily(FamilyDistribution):
    arg_constraints = _QuadraticFamily.arg_constraints | {"delta": constraints.unit_interval}
    reparametrized_params = list(arg_constraints)
    gamma: Parameter
    delta: Parameter

    def __init__(
        self,
        alpha: ArrayLike,
        beta: ArrayLike,
        gamma: ArrayLike,
        delta: ArrayLike,
        *,
        validate_args: bool | None = None,
    ) -> None:
        super().__init__(alpha, beta, gamma, delta, validate_args=validate_args)


class QBeta(_QuadraticFamily):
    """Density f(p) / J(p) at x = 2γp + (1 − 2γ)p². It is the beta at γ = ½."""

    _family = FAMILIES["qbeta"]


class SQBeta(_QuadraticFamily):
    """Density f(p) / E[J] at x = 2γp + (1 − 2γ)p². It has the peaks of f and no others."""

    _family = FAMILIES["sqbeta"]


class CBeta(_CubicFamily):
    """Density f(p) / J(p) under the cubic map. It is Q-beta at δ = ⅓.

    It can have two peaks, and is unbounded inside (0, 1) where the slope touches zero.
    """

    _family = FAMILIES["cbeta"]


class SCBeta(_CubicFamily):
    """Density f(p) / E[J] under the cubic map. It is SQ-beta at δ = ⅓, and has the peaks of f."""

    _family = FAMILIES["scbeta"]


CLASSES: dict[str, type[FamilyDistribution]] = {
    member._family.name: member  # noqa: SLF001
    for member in (Beta, QBeta, SQBeta, CBeta, SCBeta)
}
