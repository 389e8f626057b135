"""Options that every kind of fit shares, checked."""

import math
import numbers
from collections.abc import Mapping
from functools import lru_cache
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxbeta.fitting.inputs.columns import in_numpy, refuse_traced
from jaxbeta.fitting.inputs.types import Boundary, Bounds, Fixed, OptimizerLike, Resolution
from jaxbeta.fitting.search.climb import Optimizer
from jaxbeta.fitting.search.newton import NEWTON
from jaxbeta.law import Family
from jaxbeta.runtime.tracing import broadcasting


def check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(
            f"Unknown {name} {value!r}. Choose one of {', '.join(map(repr, choices))}."
        )


def checked_optimizer(optimizer: OptimizerLike) -> Optimizer:
    if optimizer is None or optimizer is NEWTON:
        return NEWTON
    if not all(callable(getattr(optimizer, name, None)) for name in ("init", "update")):
        raise TypeError(
            "optimizer must be an optax transformation such as optax.adam(0.01), not "
            f"{optimizer!r}."
        )
    try:
        _try_a_step(optimizer)
    except Exception as error:
        raise TypeError(
            "This optimizer cannot be used for a fit, whose parameters are one plain vector and "
            "which passes no extra arguments but value, grad and value_fn. Use one such as "
            "optax.adam(0.02) or optax.lbfgs(), or leave it out. A trial step raised "
            f"{type(error).__name__}: {error}"
        ) from error
    return cast(Optimizer, optimizer)


@lru_cache
def _try_a_step(optimizer: Optimizer) -> None:
    @broadcasting
    def step(params: jax.Array) -> optax.Params:
        update, state = optax.with_extra_args_support(optimizer).update, optimizer.init(params)
        change, _ = update(params, state, params, value=params.sum(), grad=params, value_fn=jnp.sum)
        return optax.apply_updates(params, change)

    jax.eval_shape(step, np.ones(2))


def checked_bounds(bounds: Bounds) -> tuple[float, float]:
    refuse_traced(bounds, "bounds")
    try:
        low, high = map(float, in_numpy(bounds))
    except (TypeError, ValueError):
        low = high = math.nan
    if not -math.inf < low < high < math.inf:
        raise ValueError(
            f"bounds must be two finite numbers (low, high) with low < high, not {bounds!r}."
        )
    return low, high


def check_fixed_names(fixed: Mapping[str, object], family: Family) -> None:
    for name in fixed:
        if name not in family.parameters:
            raise ValueError(
                f"Cannot fix {name!r}: the parameters of {family.name!r} are "
                f"{', '.join(family.parameters)}."
            )


def checked_fixed(fixed: Fixed, family: Family) -> dict[str, float]:
    if not isinstance(fixed, Mapping | None):
        raise TypeError(
            f"fixed must map names to values, as in {{'gamma': 0.5}}, not be {fixed!r}."
        )
    check_fixed_names(fixed or {}, family)
    refuse_traced(list((fixed or {}).values()), "A fixed value")
    values = {name: float(value) for name, value in (fixed or {}).items()}
    for name, value in values.items():
        if name in ("alpha", "beta") and not 0 < value < math.inf:
            raise ValueError(f"Cannot fix {name} at {value}: it must be positive and finite.")
        if name in ("gamma", "delta") and not 0 <= value <= 1:
            raise ValueError(f"Cannot fix {name} at {value}: it must lie in [0, 1].")
    return values


def checked_resolution(resolution: Resolution, width: float, boundary: Boundary) -> float | None:
    """As a share of the width of the bounds."""
    if resolution is None:
        return None
    if not isinstance(resolution, numbers.Real) or not 0 < float(resolution) < width:
        raise ValueError(
            "resolution must be the step to which the values were rounded, in their own units, "
            f"between 0 and {width:g}. It cannot be {resolution!r}."
        )
    if boundary == "squeeze":
        raise ValueError(
            'With a resolution, a value on a bound stands for its cell, so boundary="squeeze" is '
            "not needed. Leave it out."
        )
    return float(resolution) / width
