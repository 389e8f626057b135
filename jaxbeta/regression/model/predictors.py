"""The linear predictors of a regression, and how they set each row's law."""

from collections.abc import Mapping
from typing import Literal, NamedTuple, TypeAlias

from jaxbeta.fitting.likelihoods.parameters import POSITIVE, Parameters
from jaxbeta.fitting.search.layout import MAP, Block, Layout
from jaxbeta.law import Family
from jaxbeta.regression.model.ends import Ends, Predictor
from jaxbeta.regression.model.links import LinkName
from jaxbeta.regression.model.shapes import Target
from jaxbeta.runtime.arrays import Floats, matmul

# What has a design: a predictor, or the random effects on the first one.
Part: TypeAlias = Literal[Predictor, "effects"]

# The standard deviations of any random effects, and their correlation.
SD_COR: tuple[Block, ...] = ("sd", "cor")

# The order in which a result lists the predictors' coefficients, and stores their designs.
PREDICTORS: tuple[Predictor, ...] = ("location", "concentration", "zero", "one")
# The order of the blocks in the vector that is searched. A regression is the same in any order.
_ORDER: tuple[Block, ...] = (*PREDICTORS, *MAP)


class Linear(NamedTuple):
    """A linear predictor."""

    design: Floats
    offset: Floats


# "zero" and "one" are present together, if the ends are modelled. JAX reorders the keys.
Predictors: TypeAlias = dict[Predictor, Linear]


class Linking(NamedTuple):
    """How the predictors set a row's law. That of the concentration is always log(α + β)."""

    target: Target  # what the location's predictor describes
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
    return Layout.of({block: sizes[block] for block in _ORDER if block in sizes})


def with_sd_cor(layout: Layout, effects: int) -> Layout:
    """Those of the random effects come last, so that the rest keep their places."""
    return Layout.of(dict(layout.sizes) | {"sd": effects, "cor": effects - 1})


def parameters_of(family: Family, layout: Layout, names: Mapping[Block, list[str]]) -> Parameters:
    return Parameters.of(family, layout, names, {"sd": POSITIVE, "cor": (-1, 1)})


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
