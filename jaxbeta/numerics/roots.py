"""Roots of increasing functions, elementwise, with implicit derivatives."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxbeta.numerics.point import logit_limit
from jaxbeta.runtime.fusion import stored
from jaxbeta.runtime.loops import while_loop
from jaxbeta.runtime.tracing import broadcasting
from jaxbeta.runtime.trees import Tree

Equation: TypeAlias = Callable[[Array, Tree], tuple[Array, Array]]
_MAX_STEPS = 100


def with_slope(residual: Callable[[Array, Tree], Array]) -> Equation[Tree]:
    """The equation with this residual, whose slope comes from automatic differentiation."""
    return lambda t, args: jax.jvp(lambda t: residual(t, args), (t,), (jnp.ones_like(t),))


class _Search(NamedTuple):
    root: Array
    below: Array
    above: Array
    miss: Array
    done: Array
    steps: Array


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def solve_for_logit(equation: Equation[Tree], args: Tree, start: Array, stride: Array) -> Array:
    """The t at which ``equation(t, args)``, a residual and its slope in t, crosses zero.

    Newton's method within a bracket, with steps of at most ``stride`` that double each time. A root
    beyond ``logit_limit`` comes back as that limit, with no derivative. ``start`` sets the shape.
    Where the stride is 0, the start is taken to be the root.
    """
    eps, limit = jnp.finfo(start.dtype).eps, logit_limit(start)

    def advance(search: _Search) -> _Search:
        t = search.root
        residual, slope = map(stored, equation(t, args))
        miss = jnp.abs(residual)
        below = jnp.where(residual < 0, t, search.below)
        above = jnp.where(residual > 0, t, search.above)
        step = jnp.fmin(miss / jnp.abs(slope), stride * jnp.exp2(search.steps))
        newton = jnp.clip(t - jnp.sign(residual) * step, -limit, limit)
        stalled = miss > 0.7 * search.miss
        settled = (miss < eps**0.7) | (stalled & (miss < 4 * eps**0.5))
        bisect = (newton < below) | (newton > above) | (stalled & jnp.isfinite(above - below))
        root = jnp.where(bisect, jnp.where(settled, t, (below + above) / 2), newton)
        done = search.done | settled | ~(jnp.abs(root - t) > 2 * eps * (1 + jnp.abs(t)))
        return _Search(jnp.where(search.done, t, root), below, above, miss, done, search.steps + 1)

    far = jnp.full_like(start, jnp.inf)
    first = _Search(
        jnp.clip(start, -limit, limit),
        -far,
        far,
        far,
        jnp.isnan(start) | (stride == 0),
        jnp.zeros((), start.dtype),
    )
    last = while_loop(lambda s: jnp.any(~s.done) & (s.steps < _MAX_STEPS), advance, first)
    return jnp.where(last.done, last.root, jnp.nan)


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
