"""Many quantiles of one law, from a table of a few exact ones.

The table gives the logit as a polynomial on each of some panels of the level. Where a panel's last
coefficients show that it has not reached rounding error, its values only start Newton's method.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbeta.numerics.elementary import horner, log
from jaxbeta.runtime.arrays import matmul
from jaxbeta.runtime.fusion import stored
from jaxbeta.special.incomplete import Tail

FEWEST_LEVELS = 30_000  # to repay the table
_PANELS, _ORDER = 64, 12  # for each tail
_DEEPEST = 45.0  # minus the logarithm of the smallest level, which is below any draw's
_NODES = np.cos(np.pi * (np.arange(_ORDER) + 0.5) / _ORDER)
_TO_CHEBYSHEV = np.linalg.inv(np.polynomial.chebyshev.chebvander(_NODES, _ORDER - 1))
_TO_POWERS = np.array(
    [np.pad(np.polynomial.chebyshev.cheb2poly(row), (0, _ORDER))[:_ORDER] for row in np.eye(_ORDER)]
).T


def interpolated(solve: Callable[[Tail], Array], level: Tail) -> tuple[Array, Array]:
    """The logits that ``solve`` would give, and where they are as good as its own."""
    dtype, first = level.log_mass.dtype, np.log(np.log(2))
    # Panels are even in log(−log level), and so finest in the bulk.
    width = (np.log(_DEEPEST) - first) / _PANELS
    log_levels = -np.exp(first + width * (np.arange(_PANELS) + (_NODES[:, None] + 1) / 2))
    sides = np.arange(2 * _PANELS) >= _PANELS
    logits = solve(Tail(jnp.asarray(np.tile(log_levels, 2), dtype), jnp.asarray(sides)))
    chebyshev = matmul(_TO_CHEBYSHEV.astype(dtype), logits - logits[0])
    powers = jnp.asarray(matmul(_TO_POWERS.astype(dtype), chebyshev)).at[0].add(logits[0])
    # The solved logits are themselves uncertain by some roundings of the level.
    noise = 16 * np.finfo(dtype).eps * (1 + jnp.abs(logits[0]) + 8 * jnp.abs(chebyshev[1]))
    is_exact = jnp.max(jnp.abs(chebyshev[-2:]), axis=0) < noise

    place = stored((log(-level.log_mass) - dtype.type(first)) * dtype.type(1 / width))
    panel = jnp.clip(place, 0, _PANELS - 1).astype(np.int32)
    index, within = panel + _PANELS * level.is_upper, jnp.minimum(2 * (place - panel) - 1, 1)
    logit = horner([row.at[index].get(mode="promise_in_bounds") for row in powers], within)
    return stored(logit), is_exact[index] & (place <= _PANELS)
