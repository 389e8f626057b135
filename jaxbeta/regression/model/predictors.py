"""The linear predictors of a regression, and how they set each row's law."""

from typing import NamedTuple, TypeAlias

from jaxbeta.fitting.search.layout import MAP, Group, Layout, Predictor
from jaxbeta.regression.model.ends import Ends
from jaxbeta.regression.model.links import LinkName
from jaxbeta.regression.model.shapes import Placed
from jaxbeta.runtime.arrays import Floats, matmul

# The order in which a result lists the predictors' coefficients, and stores their designs.
PREDICTORS: tuple[Predictor, ...] = ("location", "concentration", "zero", "one")
# The order of the groups in the vector that is searched. A regression is the same in any order.
# ``OneLawLikelihood`` needs the location, the concentration and the map to stay in this one.
_ORDER: tuple[Group, ...] = (*PREDICTORS, *MAP)


class Linear(NamedTuple):
    """A linear predictor."""

    design: Floats
    offset: Floats


# "zero" and "one" are present together, if the ends are modelled. JAX reorders the keys.
Predictors: TypeAlias = dict[Predictor, Linear]


class Linking(NamedTuple):
    """How the predictors set a row's law. That of the concentration is always log(α + β)."""

    target: Placed  # what the location's predictor describes
    link: LinkName
    ends: Ends | None = None  # how two more predictors set the chances of 0 and 1, if they do

    def sees_ends(self, predictor: Predictor) -> bool:
        """Whether rows at 0 and 1 bear on this predictor, as well as the values between."""
        if predictor == "location":
            return self.ends == "ordered"
        return predictor in ("zero", "one")


def layout_of(predictors: Predictors) -> Layout:
    """That of their coefficients and the map."""
    sizes = dict(MAP)
    for name, (design, _) in predictors.items():
        sizes[name] = design.shape[-1]
    return Layout.of({group: sizes[group] for group in _ORDER if group in sizes})


def with_spread(layout: Layout, effects: int) -> Layout:
    """The spread of random effects comes last, so that the rest keep their places."""
    return Layout.of(dict(layout.sizes) | {"sd": effects, "cor": effects - 1})


def shifted(predictors: Predictors, change: Floats) -> Predictors:
    """With this added to the location's."""
    design, offset = predictors["location"]
    return {**predictors, "location": Linear(design, offset + change)}


def linear_values(predictors: Predictors, parameters: Floats) -> dict[Predictor, Floats]:
    """Each predictor's value in each row. The parameters may have leading axes."""
    layout = layout_of(predictors)
    return {
        name: matmul(parameters[..., layout[name]], design.T) + offset
        for name, (design, offset) in predictors.items()
    }
