"""``compare`` and its result: several families on the same data."""

import dataclasses
import math
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from jaxbeta.fitting.binomial_limit import settled
from jaxbeta.fitting.eager import as_cubic, solve
from jaxbeta.fitting.inference.cross_validation import CrossValidation, cross_validation
from jaxbeta.fitting.inference.fitted import FittedModel
from jaxbeta.fitting.inference.likelihood_ratio import LikelihoodRatio, by_simulation, contains
from jaxbeta.fitting.inference.quick_bootstrap import calibrated
from jaxbeta.fitting.inference.resampling import units_in
from jaxbeta.fitting.inputs.observations import Observations
from jaxbeta.fitting.inputs.options import checked_fixed, checked_optimizer
from jaxbeta.fitting.inputs.types import (
    Boundary,
    Bounds,
    Column,
    FamilyLike,
    Fixed,
    NanPolicy,
    OptimizerLike,
    PriorLike,
    Resolution,
)
from jaxbeta.fitting.report import plot_data, plots
from jaxbeta.fitting.report.advice import Advice, of_heaps
from jaxbeta.fitting.report.plots import Panels
from jaxbeta.fitting.report.summaries import comparison_summary
from jaxbeta.fitting.results import OneFit, model_of
from jaxbeta.fitting.search.chart import dip_of
from jaxbeta.fitting.search.newton import NEWTON
from jaxbeta.fitting.search.spikes import can_spike, reach_of_dip
from jaxbeta.fitting.specification import Specification
from jaxbeta.law import FAMILIES, family_named
from jaxbeta.runtime.progress import working

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# With few values, log n lets in cubics that fit clusters which are only chance.
_LEAST_PENALTY = 5.5
# In parameters. A cliff is set beside one value, and new values that fall beyond it score badly.
# C-beta pays for its needles, which do the same harm well before they count as cliffs.
_COST_OF_A_CLIFF, _COST_OF_NEEDLES = 4, 1
_PLAIN_RULE = "Lowest AIC among converged fits: {}"
_STRICT_RULE = "Best: {}, by a BIC that is stricter on few values, cliffs and C-beta."


def compare(
    x: Column,
    families: Iterable[FamilyLike] | FamilyLike = tuple(FAMILIES),
    *,
    weights: Column | None = None,
    bounds: Bounds = (0, 1),
    boundary: Boundary = "raise",
    nan_policy: NanPolicy = "raise",
    fixed: Fixed = None,
    resolution: Resolution = "auto",
    prior: PriorLike = "auto",
    optimizer: OptimizerLike = None,
) -> "Comparison":
    """Fit several families, all five by default. The options are those of ``fit``.

    A parameter in ``fixed`` is held in each family that has it. A cubic can fit the heaps of
    coarsely rounded values, so their ``resolution`` is read from them, unless it is None.
    """
    names = [families] if isinstance(families, str | type) else families
    chosen = list(map(family_named, names))
    if not chosen:
        raise ValueError(
            "families is empty. Name at least one, or leave it out to compare all five."
        )
    held = checked_fixed(fixed, max(chosen, key=lambda family: family.degree))
    data = Observations.of_values(x, weights, bounds, boundary, nan_policy, resolution)
    optimizer = checked_optimizer(optimizer)
    # The beta then borrows C-beta's compiled code, as the quadratics always do.
    in_cubic = data.scale.resolution is None and any(family.divides_by_slope for family in chosen)
    in_cubic &= optimizer is NEWTON  # in the cubic's code, the beta would leave it nothing to climb
    models = [
        Specification.of(family.name, {k: held[k] for k in held if k in family.parameters}, prior)
        for family in chosen
    ]
    try:
        problems = [model.problem(data) for model in models]
    except ValueError as error:
        if not data.scale.is_resolution_read:
            raise
        raise ValueError(" ".join([str(error), *of_heaps(None, data.scale)])) from None

    fits = {}
    for model, problem in zip(models, problems, strict=True):
        with working(f"Fitting {model.family.label}"):
            estimate = settled(
                problem, solve(as_cubic(problem) if in_cubic else problem, optimizer)
            )
        fits[model.family.name] = model.fitted(problem, data.scale, estimate, optimizer)
    units = units_in(data.weights)
    if np.array_equal(units, data.weights):
        return Comparison(fits)
    tallied = models[-1].problem(data._replace(weights=units))
    return Comparison(fits, np.asarray(tallied.weights))


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison:
    """Fits by family name. It prints as a table."""

    fits: dict[str, OneFit]
    # How many observations each distinct value stands for, if its summed weight does not say.
    _units: np.ndarray | None = dataclasses.field(default=None, compare=False)

    @property
    def best(self) -> OneFit:
        """The converged fit with the lowest BIC, made stricter on few values, cliffs and C-beta.

        With ``prior=None`` it is the one with the lowest AIC.
        """
        if (name := self._best_name) is None:
            raise ValueError(
                "None of the fits converged, so none is best. See the status of each in .fits."
            )
        return self.fits[name]

    @property
    def tests(self) -> dict[tuple[str, str], LikelihoodRatio]:
        """Likelihood-ratio tests for every nested pair, keyed by (larger, smaller).

        A p value is simulated where χ² fails, unless ``prior=None``.
        """
        models, test = self._models, calibrated if self._is_corrected else LikelihoodRatio.between
        return {
            (larger.family.name, smaller.family.name): test(larger, smaller)
            for larger in models
            for smaller in models
            if contains(larger, smaller)
        }

    def tests_by_bootstrap(
        self, draws: int = 199, seed: int = 0
    ) -> dict[tuple[str, str], LikelihoodRatio]:
        """``tests``, with each p value from full fits to ``draws`` samples of the smaller fit."""
        tests, models = self.tests, self._models
        for smaller in models:
            if larger := [model for model in models if contains(model, smaller)]:
                pairs = [(model.family.name, smaller.family.name) for model in larger]
                simulated = by_simulation(smaller, larger, self._known_units, draws, seed)
                tests |= zip(pairs, simulated, strict=True)
        return tests

    def cross_validate(self, folds: int = 10, seed: int = 0) -> CrossValidation:
        """By family: ``score``, the mean log-likelihood of a value held out, and its ``stderr``.

        ``difference`` and ``difference_stderr`` set it against the best. Point masses are left out.
        """
        return cross_validation(self._models, self._known_units, folds, seed)

    def summary(self) -> str:
        """The fits and their tests as text."""
        rule, name = _STRICT_RULE if self._is_corrected else _PLAIN_RULE, self._best_name
        tests, notes = self.tests, [] if name is None else [rule.format(FAMILIES[name].label)]
        if tests and self._is_corrected:
            notes.insert(0, "Where chi2 is not to be trusted, p is simulated from the smaller fit.")
        return comparison_summary(self._models, tests, notes)

    def __repr__(self) -> str:
        return self.summary()

    def plot(self, ax: Panels = None) -> "Figure":
        """The fitted densities over a histogram. Needs the ``plot`` extra."""
        return plots.plot_densities(*plot_data.densities(self._models), ax)

    @property
    def _models(self) -> list[FittedModel]:
        return list(map(model_of, self.fits.values()))

    @property
    def _is_corrected(self) -> bool:
        return all(model.is_corrected for model in self._models)

    @property
    def _best_name(self) -> str | None:
        criterion = _strict_bic if self._is_corrected else lambda model: model.aic
        converged = [model for model in self._models if model.converged]
        return min(converged, key=criterion).family.name if converged else None

    @property
    def _known_units(self) -> np.ndarray:
        return units_in(self._models[0].problem.weights) if self._units is None else self._units


def _strict_bic(model: FittedModel) -> float:
    if _hides_a_needle(model):
        return math.inf
    count = model.n_parameters + _COST_OF_A_CLIFF * Advice(model).has_cliff
    count += _COST_OF_NEEDLES * can_spike(model.family)
    return count * max(math.log(model.n), _LEAST_PENALTY) - 2 * model.log_likelihood


def _hides_a_needle(model: FittedModel) -> bool:
    """Rounding cannot tell where in a cell the mass lies, so a narrower peak is never best."""
    if not (model.scale.resolution and can_spike(model.family) and model.params["delta"] > 0.5):
        return False
    map_ = model.vector[model.layout.map]
    reach = reach_of_dip(map_[1], np.maximum(dip_of(map_)[0], 0))
    return bool(2 * reach * np.ptp(model.scale.bounds) < model.scale.resolution)


def units_of(comparison: Comparison) -> np.ndarray | None:
    return comparison._units  # noqa: SLF001
