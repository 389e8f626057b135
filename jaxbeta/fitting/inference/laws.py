"""Fitted laws on the data's own scale, evaluated in blocks so that no new length compiles."""

import dataclasses
from collections.abc import Callable, Mapping
from functools import partial
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbeta.distributions.base import ProportionDistribution
from jaxbeta.distributions.counts.compound import CompoundBinomial
from jaxbeta.distributions.families import CLASSES
from jaxbeta.distributions.inflated import ZeroOneInflated
from jaxbeta.distributions.rescaled import Rescaled
from jaxbeta.fitting.inputs.observations import DataScale
from jaxbeta.fitting.likelihoods.observed import Observed
from jaxbeta.fitting.likelihoods.parameters import ONE_LAW
from jaxbeta.fitting.likelihoods.row_terms import LawParameters
from jaxbeta.law import Family
from jaxbeta.runtime.arrays import Floats
from jaxbeta.runtime.chunks import at_fixed_size
from jaxbeta.runtime.host import host_scope
from jaxbeta.runtime.tracing import jit_with_static
from jaxbeta.runtime.trees import Tree

_SHORT_KERNEL = 96  # short enough for the quick-to-compile logarithm
# The chances of the two ends.
Masses: TypeAlias = tuple[Floats | float, Floats | float]


def on_scale(
    unit: ProportionDistribution,
    bounds: tuple[float, float] | None,
    masses: Masses | None,
    validate_args: bool | None,
) -> ProportionDistribution:
    if bounds is not None and not (isinstance(bounds[0], float | int) and bounds == (0, 1)):
        unit = Rescaled(unit, *bounds, validate_args=validate_args)
    return ZeroOneInflated(unit, *masses, validate_args=validate_args) if masses else unit


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FittedLaws:
    """One law, or one for each row."""

    family: Family = dataclasses.field(metadata={"static": True})
    parameters: LawParameters  # those that the family has
    bounds: tuple[float, float] | None = None  # None for the unit interval
    masses: Masses | None = None

    @classmethod
    def of(
        cls, family: Family, params: Mapping[str, Floats | float], scale: DataScale
    ) -> "FittedLaws":
        """From the ``params`` of a ``Fit``."""
        masses = scale.masses and (params["zero"], params["one"])
        unit = cls(family, tuple(params[name] for name in family.parameters))
        return unit.on_scale(scale.bounds, masses)

    @property
    def shapes(self) -> LawParameters:
        """α and β."""
        return self.parameters[ONE_LAW["shapes"]]

    def take(self, index: np.ndarray) -> "FittedLaws":
        return jax.tree.map(lambda leaf: leaf[index] if np.ndim(leaf) else leaf, self)

    def on_scale(self, bounds: tuple[float, float], masses: Masses | None) -> "FittedLaws":
        is_unit = bounds == (0, 1)
        return FittedLaws(self.family, self.parameters, None if is_unit else bounds, masses)

    def distribution(self, validate_args: bool | None = False) -> ProportionDistribution:
        unit = CLASSES[self.family.name](*self.parameters, validate_args=validate_args)
        return on_scale(unit, self.bounds, self.masses, validate_args)

    @host_scope()
    def evaluate(self, member: str, *arguments: Floats | float) -> np.ndarray:
        """A method or property of the distribution."""
        return _at_short_size(partial(_member, member), (self, arguments))

    @host_scope()
    def posterior(self, method: str, trials: Floats, *arguments: Floats | float) -> np.ndarray:
        """A method of the compound binomial that has these laws as its prior."""
        return _at_short_size(partial(_of_compound, method), (self, trials, arguments))

    @host_scope()
    def log_tails(self, observed: Observed) -> np.ndarray:
        """``Observed.log_tails``, given that a value is not on a point mass."""
        return _at_short_size(partial(_log_tails, self.family), (self.parameters, observed))


_Values: TypeAlias = tuple[Floats | float, ...]


def _at_short_size(kernel: Callable[[Tree], Array], arguments: Tree) -> np.ndarray:
    return np.asarray(at_fixed_size(kernel, arguments, _SHORT_KERNEL))


@jit_with_static(0)
def _member(name: str, arguments: tuple[FittedLaws, _Values]) -> Array:
    laws, values = arguments
    member = getattr(laws.distribution(), name)
    return member(*values) if callable(member) else member


@jit_with_static(0)
def _of_compound(name: str, arguments: tuple[FittedLaws, Floats, _Values]) -> Array:
    laws, trials, values = arguments
    compound = CompoundBinomial(laws.distribution(), trials, validate_args=False)
    return getattr(compound, name)(*values)


@jit_with_static(0)
def _log_tails(family: Family, arguments: tuple[LawParameters, Observed]) -> Array:
    parameters, observed = arguments
    return jnp.stack(observed.log_tails(family.law(*parameters)))
