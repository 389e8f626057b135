"""``compare``: several families on the same data."""

from collections.abc import Mapping, Sequence
from typing import Any

from jaxbeta.api.steps import exact_problem, fitted, sample_of
from jaxbeta.inputs.options import checked_fixed
from jaxbeta.law import FAMILIES, family_named
from jaxbeta.results.comparison import Comparison
from jaxbeta.results.scale import Scale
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
    sample = sample_of(x, weights, bounds, boundary, nan_policy)
    shares_cubic = any(family.divides_by_slope for family in chosen)
    fits = {}
    for family in chosen:
        own = {name: value for name, value in held.items() if name in family.parameters}
        problem = exact_problem(sample, family, own)
        fits[family.name] = fitted(problem, Scale.of(sample), own, optimizer, shares_cubic)
    return Comparison(fits)
