"""A cubic fit as a competent user of optax would write it."""

import math

import jax
import jax.numpy as jnp
import optax


def lbfgs_fit(logpdf, x):
    """The maximum from one start, sigmoid parameters and up to 200 steps, for ``vmap``."""

    def loss(v):
        return -jnp.mean(logpdf(x, *jnp.exp(v[:2]), *jax.nn.sigmoid(v[2:])))

    optimizer, value_and_grad = optax.lbfgs(), optax.value_and_grad_from_state(loss)
    tolerance = 1e-6 if x.dtype == jnp.float64 else 1e-3

    def step(carry):
        v, state = carry
        value, grad = value_and_grad(v, state=state)
        updates, state = optimizer.update(grad, state, v, value=value, grad=grad, value_fn=loss)
        return v + updates, state

    def unfinished(carry):
        count, grad = (optax.tree_utils.tree_get(carry[1], name) for name in ("count", "grad"))
        return (count == 0) | ((count < 200) & (jnp.linalg.norm(grad) > tolerance))

    concentration = x.mean() * (1 - x.mean()) / x.var() - 1
    shapes = concentration * jnp.array([x.mean(), 1 - x.mean()])
    start = jnp.append(jnp.log(shapes), jnp.array([0, -math.log(2)], x.dtype))
    end, _ = jax.lax.while_loop(unfinished, step, (start, optimizer.init(start)))
    return -len(x) * loss(end)
