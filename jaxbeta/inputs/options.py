"""Options that every kind of fit shares, checked and put in the form that the search needs."""

import math
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np
import optax

from jaxbeta.law import IDENTITY, PARAMETERS, Family
from jaxbeta.search.newton import NEWTON
from jaxbeta.search.protocol import Box

SMALLEST_SHAPE = 1e-6


def check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(
            f"Unknown {name} {value!r}. Choose one of {', '.join(map(repr, choices))}."
        )


def chosen_optimizer(
    optimizer: optax.GradientTransformation | None,
) -> optax.GradientTransformation:
    if optimizer is None:
        return NEWTON
    if not all(callable(getattr(optimizer, name, None)) for name in ("init", "update")):
        raise TypeError(
            "optimizer must be an optax transformation such as optax.adam(0.01), not "
            f"{optimizer!r}."
        )
    return optimizer


def checked_bounds(bounds: Any) -> tuple[float, float]:
    try:
        low, high = map(float, bounds)
    except (TypeError, ValueError):
        low = high = math.nan
    if not -math.inf < low < high < math.inf:
        raise ValueError(
            f"bounds must be two finite numbers (low, high) with low < high, not {bounds!r}."
        )
    return low, high


def check_fixed_names(fixed: Mapping[str, Any], family: Family) -> None:
    for name in fixed:
        if name not in family.parameters:
            raise ValueError(
                f"Cannot fix {name!r}: the parameters of {family.name!r} are "
                f"{', '.join(family.parameters)}."
            )


def checked_fixed(fixed: Mapping[str, float] | None, family: Family) -> dict[str, float]:
    if not isinstance(fixed, Mapping | None):
        raise TypeError(
            f"fixed must map names to values, as in {{'gamma': 0.5}}, not be {fixed!r}."
        )
    check_fixed_names(fixed or {}, family)
    values = {name: float(value) for name, value in (fixed or {}).items()}
    for name, value in values.items():
        if name in ("alpha", "beta") and not 0 < value < math.inf:
            raise ValueError(f"Cannot fix {name} at {value}: it must be positive and finite.")
        if name in ("gamma", "delta") and not 0 <= value <= 1:
            raise ValueError(f"Cannot fix {name} at {value}: it must lie in [0, 1].")
    return values


def parameter_box(
    family: Family,
    fixed: Mapping[str, Any],
    batch: tuple[int, ...] = (),
    dtype: Any = np.float64,
    xp: ModuleType = np,
) -> Box:
    """Bounds on (α, β, γ, δ), which hold the fixed parameters and those that the family lacks."""
    held = dict(
        zip(PARAMETERS[family.degree + 1 :], IDENTITY[family.degree - 1 :], strict=True)
    ) | dict(fixed)

    def side(*defaults: float) -> Any:
        values = (
            held.get(name, default) for name, default in zip(PARAMETERS, defaults, strict=True)
        )
        return xp.stack([xp.broadcast_to(xp.asarray(value, dtype), batch) for value in values], -1)

    return Box(side(SMALLEST_SHAPE, SMALLEST_SHAPE, 0, 0), side(np.inf, np.inf, 1, 1))
