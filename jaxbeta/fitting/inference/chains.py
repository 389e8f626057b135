"""Where Markov chains should start."""

from collections.abc import Mapping

from jaxbeta.distributions.families import CLASSES
from jaxbeta.fitting.inference.fitted import FittedModel
from jaxbeta.fitting.likelihoods.parameters import UNIT
from jaxbeta.runtime.host import host_scope


def initial_values(model: FittedModel, sites: Mapping[str, str]) -> dict[str, float]:
    """The estimates, just inside any edge, and what follows from them. ``sites`` renames them."""
    values = {
        name: min(max(value, 0.01), 0.99) if model.parameters.range(name) == UNIT else value
        for name, value in model.params.items()
    }
    with host_scope():
        unit = CLASSES[model.family.name](*(values[name] for name in model.family.parameters))
        values |= {"mean": float(unit.mean), "concentration": values["alpha"] + values["beta"]}
    if unknown := sorted(set(sites) - set(values)):
        raise ValueError(f"This fit has no {', '.join(unknown)}. It can set {', '.join(values)}.")
    return {sites.get(name, name): value for name, value in values.items()}
