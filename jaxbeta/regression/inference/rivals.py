"""Other maxima of a cubic family's likelihood, which may take the lead when a row is left out."""

from typing import NamedTuple

import numpy as np

from jaxbeta.fitting.search import grid
from jaxbeta.fitting.search.estimate import Estimate
from jaxbeta.fitting.search.spikes import SOFT
from jaxbeta.regression.inference.fitted import FittedRegression
from jaxbeta.regression.solve import solve
from jaxbeta.runtime.arrays import Floats

_STARTS = 16
_APART, _BESIDE = 1e-3, 0.15  # in γ or δ: two maxima, and a map that is not on the fit's own hill
# How far behind the fit a rival may be, and still win once it has moved: a maximum, beyond what the
# fit itself gains by moving, and any other, most of which are on the fit's own slopes.
_SLACK, _NEAR = 0.3, 0.1


class Rivals(NamedTuple):
    """They are where climbs from the search's own starts end, or the best fits at those maps.

    The second kind shows a maximum that exists only without the row.
    """

    parameters: np.ndarray  # rival, parameter
    leads: np.ndarray  # rival, searched row: in the objective without that row, over the fit's
    is_maximum: np.ndarray

    @classmethod
    def of(cls, model: FittedRegression) -> "Rivals":
        problem, of_map = model.evaluated, model.layout.map
        own = solve(problem, start=model.vector)
        found = [(own, True)]
        for start in _starts(model):
            held = solve(problem.holding(model.layout.places("gamma", "delta"), start), start=start)
            if np.isfinite(held.objective):
                log_prior = problem.likelihood().log_prior(held.parameters[None, of_map])
                if are_apart(model, held, own, _BESIDE):
                    found.append((held._replace(objective=held.objective + log_prior[0]), False))
                peak = solve(problem, start=held.parameters)
                if all(are_apart(model, peak, each) for each, is_peak in found if is_peak):
                    found.append((peak, True))
        effects = model.row_effects(problem.grouping)
        rows = problem.rows.shifted(effects.means) if effects else problem.rows
        heights = np.array(
            [
                each.objective - problem.weights * rows.terms(each.parameters, 0.0).log_likelihood
                for each, _ in found
            ]
        )
        parameters = np.array([each.parameters for each, _ in found])
        is_maximum = np.array([is_peak for _, is_peak in found])
        return cls(parameters[1:], (heights - heights[0])[1:], is_maximum[1:])

    def contending(self, gains: np.ndarray) -> np.ndarray:
        """By rival and row, given how much the fit gains by moving when each row is left out."""
        return np.where(self.is_maximum[:, None], self.leads > -_SLACK - gains, self.leads > -_NEAR)


def are_apart(
    model: FittedRegression, first: Estimate, second: Estimate, by: float = _APART
) -> bool:
    return bool(np.abs(first.parameters - second.parameters)[model.layout.map].max() > by)


def _starts(model: FittedRegression) -> list[Floats]:
    """The most promising maps of the search's grid, each with a concentration to suit."""
    likelihood = model.evaluated.likelihood()
    maps = model.evaluated.map_box.clip(grid.maps_for(model.family, likelihood.bin_means()))
    values, positions = likelihood.screen(maps, likelihood.internal(model.vector), SOFT)
    priorities = grid.priorities(
        np.nan_to_num(values + likelihood.log_prior(maps), nan=-np.inf, neginf=-np.inf)
    )
    order = np.argsort(-priorities)[:_STARTS]
    return [likelihood.natural(positions[at])[0] for at in order if priorities[at] > -np.inf]
