"""The stored form of a distribution: a name, and the arguments of its constructor."""

import inspect
from functools import partial

from numpyro.distributions import Distribution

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
# What the arguments do not say, after ``expand`` or ``vmap``. Each is a private attribute.
_SETTINGS = ("batch_shape", "expansion", "validate_args")


def _stored(distribution: object) -> State:
    names = inspect.signature(type(distribution)).parameters.keys() - {"validate_args"}
    held = vars(distribution)
    settings = {name: held[f"_{name}"] for name in _SETTINGS if f"_{name}" in held}
    arguments = {name: getattr(distribution, name) for name in sorted(names)}
    return stored_numbers(arguments) | {"settings": settings}


def _read(cls: type, state: State) -> object:
    """Nothing is checked again, since a batch may hold the NaN of a failed fit."""
    if not issubclass(cls, Distribution):
        return cls(**read_numbers(state))
    distribution = cls(**read_numbers(state), validate_args=False)
    del vars(distribution)["_validate_args"]
    vars(distribution).update({f"_{name}": value for name, value in state["settings"].items()})
    return distribution


for _name, _cls in _CLASSES.items():
    register(_cls, _name, _stored, partial(_read, _cls))

# Earlier pickles name each class by its module, and hold its attributes. These modules are gone.
# The others are families, inflated, rescaled, transform and truncated.
stand_in("distributions.appendices", {"CubicUniform": CubicUniform, "Quadratic": Quadratic})
stand_in("distributions.blended", {"Combined": NumPyroMixture})
stand_in("distributions.compound", {"CompoundBinomial": CompoundBinomial})
stand_in("distributions.few_betas", {"FewBetas": BetaMixture})
stand_in("distributions.mixture", {"Mixture": Mixture})
stand_in("distributions.updated", {"Updated": Updated})
