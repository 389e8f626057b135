"""``compare``: several families on the same data."""

from collections.abc import Iterable

import numpy as np

from jaxbeta.fitting.comparison_ import Comparison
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
)
from jaxbeta.fitting.model import Model, searched_in_turn
from jaxbeta.fitting.search.newton import NEWTON
from jaxbeta.law import FAMILIES, family_named


def compare(
    x: Column,
    families: Iterable[FamilyLike] | FamilyLike = tuple(FAMILIES),
    *,
    weights: Column | None = None,
    bounds: Bounds = (0, 1),
    boundary: Boundary = "raise",
    nan_policy: NanPolicy = "raise",
    fixed: Fixed = None,
    resolution: float | None = None,
    prior: PriorLike = None,
    optimizer: OptimizerLike = None,
) -> Comparison:
    """Fit several families, all five by default. The options are those of ``fit``.

    A parameter in ``fixed`` is held in each family that has it.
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
    in_cubic = resolution is None and any(family.divides_by_slope for family in chosen)
    in_cubic &= optimizer is NEWTON  # in the cubic's code, the beta would leave it nothing to climb
    models = [
        Model.of(family.name, {k: v for k, v in held.items() if k in family.parameters}, prior)
        for family in chosen
    ]
    problems = [model.problem(data) for model in models]
    estimates = searched_in_turn(problems, optimizer, in_cubic)
    fits = {
        model.family.name: model.fitted(problem, data.scale, estimate, optimizer)
        for model, problem, estimate in zip(models, problems, estimates, strict=True)
    }
    units = units_in(data.weights)
    if np.array_equal(units, data.weights):
        return Comparison(fits)
    tallied = models[-1].problem(data._replace(weights=units))
    return Comparison(fits, np.asarray(tallied.weights))
