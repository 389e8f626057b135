"""A fitted regression as a map from covariates to distributions."""

import dataclasses
from typing import Any

import numpy as np

from jaxbeta.execution.eager import as_cubic, in_float64
from jaxbeta.inputs.designs import Part
from jaxbeta.inputs.frames import Frame
from jaxbeta.likelihoods.links import LINKS
from jaxbeta.likelihoods.placement import Placement
from jaxbeta.likelihoods.problem import Problem
from jaxbeta.likelihoods.rowwise import Linear, Rows
from jaxbeta.results.laws import Laws
from jaxbeta.search.chart import Chart
from jaxbeta.search.protocol import MAP


@dataclasses.dataclass(frozen=True)
class Recipe:
    """How the columns of a frame become the linear predictors."""

    location: Part
    concentration: Part
    offset: str | bool  # its column, or whether there was one

    def coefficients(self, reserved: tuple[str, ...]) -> list[str]:
        """Their names. A covariate may not hide one of the model's own parameters."""
        names = [f"`{name}`" if name in reserved else name for name in self.location.names]
        return names + [f"log_concentration[{name}]" for name in self.concentration.names]

    def predictors(self, data: Any, offset: Any) -> tuple[Linear, Linear]:
        """For new data. A row with a gap is NaN."""
        frame = Frame(data)
        if offset is None and self.offset is True:
            raise ValueError(
                "The model was fitted with an offset array. Pass offset= for the new data too."
            )
        shift = frame.numbers((self.offset or 0.0) if offset is None else offset, "offset")
        whole = ~(self.location.gaps(frame) | self.concentration.gaps(frame))

        def design(part: Part) -> np.ndarray:
            matrix = np.full((frame.length, len(part.names)), np.nan)
            matrix[whole] = part.matrix(frame, whole)
            return matrix

        return Linear(design(self.location), shift), Linear(design(self.concentration), 0 * shift)


@in_float64()
def laws_at(problem: Problem, predictors: tuple[Linear, Linear], parameters: np.ndarray) -> Laws:
    """Each row's law between any point masses."""
    (target, link), family = problem.location, problem.family
    first, second = Rows(problem.observed, predictors).linear(parameters)
    at = Placement(LINKS[link].logit(first)[0], second, *parameters[MAP])
    return Laws.placed(family, target, at)


@in_float64()
def row_scores(problem: Problem, parameters: np.ndarray) -> np.ndarray:
    """Each row's gradient in all the parameters."""
    rows, searched = problem.rows, as_cubic(problem) if problem.family.degree > 1 else problem
    first, second, *slopes = searched.likelihood().terms(rows, parameters, 0.0, 2).gradient
    jacobian = Chart(np.False_, parameters[MAP]).of_end_slopes().first
    of_map = np.transpose(slopes) @ jacobian if slopes else np.zeros((len(first), 2))
    location, concentration = (predictor.design for predictor in rows.predictors)
    return np.c_[location * first[:, None], concentration * second[:, None], of_map]
