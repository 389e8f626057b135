"""Fitted laws on the data's own scale, evaluated in blocks so that no new length compiles."""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution

from jaxbeta.distributions.compound import CompoundBinomial
from jaxbeta.distributions.families import CLASSES
from jaxbeta.distributions.inflated import ZeroOneInflated
from jaxbeta.distributions.rescaled import Rescaled
from jaxbeta.law import Family
from jaxbeta.likelihoods.observed import Observed
from jaxbeta.likelihoods.placement import Placement
from jaxbeta.numerics.blocks import in_blocks
from jaxbeta.numerics.host import host_scope
from jaxbeta.numerics.tracing import quick_jit

_BLOCK = 96  # short enough for the quick-to-compile logarithm


def on_scale(
    unit: Distribution, bounds: Any, masses: Any, validate_args: bool | None
) -> Distribution:
    options: Any = {"validate_args": validate_args}
    is_unit = bounds is None or (isinstance(bounds[0], float | int) and bounds == (0, 1))
    scaled = unit if is_unit else Rescaled(unit, *bounds, **options)
    return ZeroOneInflated(scaled, *masses, **options) if masses else scaled


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FittedLaws:
    """One law, or one for each row."""

    family: Family = dataclasses.field(metadata={"static": True})
    parameters: tuple
    bounds: tuple[float, float] | None = None  # None for the unit interval
    masses: tuple[Any, Any] | None = None

    @classmethod
    @host_scope()
    def placed(cls, family: Family, target: str, at: Placement) -> "FittedLaws":
        return cls(family, at.parameters(family, target)[: family.degree + 1])

    def take(self, index: np.ndarray) -> "FittedLaws":
        return jax.tree.map(lambda leaf: leaf[index] if np.ndim(leaf) else leaf, self)

    def on_scale(self, bounds: tuple[float, float], masses: Any) -> "FittedLaws":
        return FittedLaws(
            self.family, self.parameters, None if bounds == (0, 1) else bounds, masses
        )

    @property
    def distribution(self) -> Distribution:
        return self.validated(False)

    def validated(self, validate_args: bool | None) -> Distribution:
        unit = CLASSES[self.family.name](*self.parameters, validate_args=validate_args)
        return on_scale(unit, self.bounds, self.masses, validate_args)

    @host_scope()
    def evaluate(self, member: str, *arguments: Any) -> np.ndarray:
        """A method or property of the distribution."""
        return in_blocks(partial(_member, member), (self, arguments), _BLOCK)

    @host_scope()
    def posterior(self, method: str, trials: Any, *arguments: Any) -> np.ndarray:
        """A method of the compound binomial that has these laws as its prior."""
        return in_blocks(partial(_of_compound, method), (self, trials, arguments), _BLOCK)

    @host_scope()
    def log_tails(self, observed: Observed) -> np.ndarray:
        """``Observed.log_tails``, given that a value is not on a point mass."""
        return in_blocks(partial(_log_tails, self.family), (self.parameters, observed), _BLOCK)


@partial(quick_jit, static_argnums=0)
def _member(name: str, arguments: tuple[FittedLaws, tuple]) -> Any:
    laws, values = arguments
    member = getattr(laws.distribution, name)
    return member(*values) if callable(member) else member


@partial(quick_jit, static_argnums=0)
def _of_compound(name: str, arguments: tuple[FittedLaws, Any, tuple]) -> Any:
    laws, trials, values = arguments
    return getattr(CompoundBinomial(laws.distribution, trials, validate_args=False), name)(*values)


@partial(quick_jit, static_argnums=0)
def _log_tails(family: Family, arguments: tuple[tuple, Observed]) -> Any:
    parameters, observed = arguments
    return jnp.stack(observed.log_tails(family.law(*parameters)))
