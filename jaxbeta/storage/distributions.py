"""The stored form of a distribution: a name for its class, and its attributes.

So an attribute that is renamed needs a ``__setstate__``, as in ``Wrapper`` and ``Mixture``.
"""

from functools import partial
from typing import cast

from jaxbeta.distributions.counts.compound import CompoundBinomial
from jaxbeta.distributions.counts.updated import Updated
from jaxbeta.distributions.families import CLASSES
from jaxbeta.distributions.from_uniform import CubicUniform, Quadratic
from jaxbeta.distributions.inflated import ZeroOneInflated
from jaxbeta.distributions.mixtures import NumPyroMixture
from jaxbeta.distributions.predictive import BetaMixture, Mixture
from jaxbeta.distributions.rescaled import Rescaled
from jaxbeta.distributions.transform import CubicTransform
from jaxbeta.distributions.truncated import Truncated
from jaxbeta.storage.state import State, read_numbers, register, stand_in, stored_numbers

# These names are stored, and so must never change.
_CLASSES: dict[str, type] = {
    **{cls.__name__: cls for cls in CLASSES.values()},
    "CubicUniform": CubicUniform,
    "Quadratic": Quadratic,
    "Rescaled": Rescaled,
    "ZeroOneInflated": ZeroOneInflated,
    "Truncated": Truncated,
    "Updated": Updated,
    "CompoundBinomial": CompoundBinomial,
    "CubicTransform": CubicTransform,
    "mixture": Mixture,
    "mixture of betas": BetaMixture,
    "mixture from NumPyro": NumPyroMixture,
}


def _stored(distribution: object) -> State:
    return stored_numbers(cast(State, distribution.__getstate__()))


def _read(cls: type, state: State) -> object:
    """No constructor runs, since the leaves may be NaN, as after a failed fit, or not be arrays."""
    distribution: object = object.__new__(cls)
    getattr(distribution, "__setstate__", vars(distribution).update)(read_numbers(state))
    return distribution


for _name, _cls in _CLASSES.items():
    register(_cls, _name, _stored, partial(_read, _cls))

# Earlier pickles name each class by its module. These modules are gone.
# The others are families, inflated, rescaled, transform and truncated.
stand_in("distributions.appendices", {"CubicUniform": CubicUniform, "Quadratic": Quadratic})
stand_in("distributions.blended", {"Combined": NumPyroMixture})
stand_in("distributions.compound", {"CompoundBinomial": CompoundBinomial})
stand_in("distributions.few_betas", {"FewBetas": BetaMixture})
stand_in("distributions.mixture", {"Mixture": Mixture})
stand_in("distributions.updated", {"Updated": Updated})
