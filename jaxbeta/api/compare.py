"""``compare``: several families on the same data."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxbeta.api.steps import Model, values_of
from jaxbeta.inference.resampling import units_in
from jaxbeta.inputs.options import checked_fixed
from jaxbeta.law import FAMILIES, family_named
from jaxbeta.results.comparison import Comparison
from jaxbeta.search.climb import Optimizer


def compare(
    x: Any,
    families: Sequence[str] = tuple(FAMILIES),
    *,
    weights: Any = None,
    bounds: tuple[float, float] = (0, 1),
    boundary: str = "raise",
    nan_policy: str = "raise",
    fixed: Mapping[str, float] | None = None,
    resolution: float | None = None,
    prior: Any = None,
    optimizer: Optimizer = None,
) -> Comparison:
    """Fit several families, all five by default. The options are those of ``fit``.

    A parameter in ``fixed`` is held in each family that has it.
    """
    chosen = [
        family_named(name)
        for name in ([families] if isinstance(families, str | type) else families)
    ]
    if not chosen:
        raise ValueError(
            "families is empty. Name at least one, or leave it out to compare all five."
        )
    held = checked_fixed(fixed, max(chosen, key=lambda family: family.degree))
    reading = values_of(x, weights, bounds, boundary, nan_policy, resolution)
    in_cubic = resolution is None and any(family.divides_by_slope for family in chosen)
    fits = {}
    for family in chosen:
        own = {name: value for name, value in held.items() if name in family.parameters}
        model = Model.of(family.name, own, prior)
        fits[family.name] = model.fit(*model.of_reading(reading), optimizer, in_cubic)
    units = units_in(reading.weights)
    if np.array_equal(units, reading.weights):
        return Comparison(fits)
    tallied, _ = model.of_reading(reading._replace(weights=units))
    return Comparison(fits, tallied.weights)
