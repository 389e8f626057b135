"""Roots of increasing functions, elementwise, with implicit derivatives."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbeta.numerics.point import logit_limit
from jaxbeta.runtime.arrays import Flags, Floats, Integers, xp
from jaxbeta.runtime.fusion import stored
from jaxbeta.runtime.loops import fori_loop, while_loop
from jaxbeta.runtime.tracing import broadcasting
from jaxbeta.runtime.trees import Tree

Equation: TypeAlias = Callable[[Array, Tree], tuple[Array, Array]]
_MAX_STEPS = 100


def with_slope(residual: Callable[[Array, Tree], Array]) -> Equation[Tree]:
    """The equation with this residual, whose slope comes from automatic differentiation."""
    return lambda t, args: jax.jvp(lambda t: residual(t, args), (t,), (jnp.ones_like(t),))


class _Search(NamedTuple):
    root: Floats
    below: Floats
    above: Floats
    miss: Floats
    done: Flags
    steps: Floats


def bracketed_newton(
    equation: Callable[[Floats], tuple[Floats, Floats]], start: Floats, stride: Floats
) -> Floats:
    """The logit t at which ``equation(t)``, a residual and its slope, crosses zero.

    Steps are at most ``stride``, which doubles each time. A root beyond ``logit_limit`` comes back
    as that limit. ``start`` sets the shape. Where the stride is 0, it is taken to be the root.
    """
    eps, limit = np.finfo(start.dtype).eps, logit_limit(start)

    def advance(search: _Search) -> _Search:
        t = search.root
        residual, slope = map(stored, equation(t))
        miss = xp.abs(residual)
        below = xp.where(residual < 0, t, search.below)
        above = xp.where(residual > 0, t, search.above)
        step = xp.fmin(miss / xp.abs(slope), stride * xp.exp2(search.steps))
        newton = xp.clip(t - xp.sign(residual) * step, -limit, limit)
        stalled = miss > 0.7 * search.miss
        settled = (miss < eps**0.7) | (stalled & (miss < 4 * eps**0.5))
        bisect = (newton < below) | (newton > above) | (stalled & xp.isfinite(above - below))
        root = xp.where(bisect, xp.where(settled, t, (below + above) / 2), newton)
        done = search.done | settled | ~(xp.abs(root - t) > 2 * eps * (1 + xp.abs(t)))
        return _Search(xp.where(search.done, t, root), below, above, miss, done, search.steps + 1)

    far = xp.full_like(start, np.inf)
    first = _Search(
        xp.clip(start, -limit, limit),
        -far,
        far,
        far,
        xp.isnan(start) | (stride == 0),
        np.zeros((), start.dtype),
    )
    last = while_loop(lambda s: xp.any(~s.done) & (s.steps < _MAX_STEPS), advance, first)
    return xp.where(last.done, last.root, np.nan)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def solve_for_logit(equation: Equation[Tree], args: Tree, start: Array, stride: Array) -> Array:
    """``bracketed_newton``, with derivatives in ``args``. A root at a limit has none."""
    return jnp.asarray(bracketed_newton(lambda t: equation(jnp.asarray(t), args), start, stride))


@solve_for_logit.defjvp
@broadcasting
def _implicit_jvp(
    equation: Equation[Tree],
    primals: tuple[Tree, Array, Array],
    tangents: tuple[Tree, Array, Array],
) -> tuple[Array, Array]:
    """The residual r(t, args) stays 0 at the root, so dt = −(∂r/∂args) d args / (∂r/∂t)."""
    args, start, _ = primals
    root = solve_for_logit(equation, *primals)
    in_range = jnp.abs(root) < logit_limit(start)
    at = jnp.where(in_range, root, 0)
    (_, slope), (dresidual, _) = jax.jvp(lambda args: equation(at, args), (args,), (tangents[0],))
    usable = in_range & (slope > 0)
    return root, jnp.where(usable, -dresidual, 0) / jnp.where(usable, slope, 1)


def bisect(is_past: Callable[[Floats], Flags], middle: Floats, reach: Floats, steps: int) -> Floats:
    """Where the condition turns true, within this reach of the middle. It has no derivative."""

    def halve(step: Integers, at: Floats) -> Floats:
        return at + xp.where(is_past(at), -reach, reach) * xp.exp2(-1 - step.astype(at.dtype))

    return fori_loop(0, steps, halve, middle)
