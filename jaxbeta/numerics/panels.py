"""Elementwise integrals along the real line, on panels that are fitted to each integrand.

A Gauss-Legendre rule of n points has an error of about ρ⁻²ⁿ if the integrand is analytic inside
the ellipse of size ρ whose foci are the panel's ends (a Bernstein ellipse). So each panel is made
as wide as the known singularities allow. Panels are taken one at a time, with their derivatives,
so memory grows with the batch alone.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxbeta.runtime.arrays import matmul
from jaxbeta.runtime.loops import varying, while_loop
from jaxbeta.runtime.tracing import broadcasting, jit_with_static
from jaxbeta.runtime.trees import Tree

# The least sum of a point's distances from a panel's two ends, in widths; it is (ρ + 1/ρ) / 2.
# The peak's was tuned on beta densities, whose mass it gets to 1e-6 with 6 nodes and 4e-12 with 12.
_CLEARANCE, _PEAK_CLEARANCE = 1.55, 2.5
_MOST_PANELS = 400

# From parameters and nodes to a pytree of arrays, each with a term for every node.
_Terms: TypeAlias = Callable[[list[Array], Array], Tree]


class Singularity(NamedTuple):
    """A pair of complex points, place ± i × distance, near which an integrand is rough."""

    place: Array
    distance: Array

    def widest_panel(self, start: Array, clearance: float) -> Array:
        """The h with |s| + |s − h| = clearance × h, for s measured from the panel's start."""
        ahead = self.place - start
        radius = jnp.sqrt(ahead * ahead + self.distance * self.distance)
        return (clearance * radius - ahead) * (2 / (clearance**2 - 1))


class Domain(NamedTuple):
    """Where to integrate, and what to tread carefully past."""

    start: Array
    stop: Array
    peak: Singularity  # a smooth peak limits the panels much as a singularity does
    singularities: tuple[Singularity, ...]  # any that is NaN is ignored

    def next_edge(self, edge: Array) -> Array:
        width = self.peak.widest_panel(edge, _PEAK_CLEARANCE)
        for singularity in self.singularities:
            width = jnp.fmin(width, singularity.widest_panel(edge, _CLEARANCE))
        # A panel narrower than the floats would get nowhere.
        least = 4 * jnp.finfo(edge.dtype).eps * jnp.abs(edge)
        return jnp.minimum(edge + jnp.maximum(width, least), self.stop)


def integrate(
    integrand: Callable[[Tree, Array], Array], parameters: Tree, domain: Domain, order: int
) -> Array:
    """∫ integrand(parameters, t) dt, with derivatives of every order in the parameters.

    The integrand is given ``order`` values of t on a new first axis. It must be negligible at both
    ends of the domain, which are held still.
    """
    leaves, structure = jax.tree.flatten(parameters)
    shape = jnp.broadcast_shapes(*map(jnp.shape, [*leaves, *jax.tree.leaves(domain)]))
    # XLA vectorises along the last axis, which in a batch of actions is short.
    leaves, domain = jax.tree.map(lambda v: jnp.broadcast_to(v, shape).ravel(), (leaves, domain))
    # Under ``shard_map``, reverse mode would add up a shared leaf's derivatives over the devices.
    leaves = varying(leaves, lambda: domain.stop - domain.start)

    def terms(leaves: list[Array], nodes: Array) -> Array:
        return integrand(jax.tree.unflatten(structure, leaves), nodes)

    return _over_panels(terms, order, leaves, lax.stop_gradient(domain)).reshape(shape)


class _Progress(NamedTuple):
    edge: Array
    totals: Any  # a pytree like the terms
    unfinished: Array  # a count of elements
    panels: Array | int


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
@jit_with_static(0, 1)
def _over_panels(terms: _Terms[Tree], order: int, leaves: list[Array], domain: Domain) -> Tree:
    dtype = domain.start.dtype
    nodes, weights = ((rule / 2).astype(dtype) for rule in np.polynomial.legendre.leggauss(order))

    def of_panel(start: Array, stop: Array) -> Tree:
        width = stop - start
        at_nodes = terms(leaves, start + width * (nodes[:, None] + 0.5))
        # On a CPU this product is up to twice as fast as a sum along the first axis.
        return jax.tree.map(lambda term: width * matmul(weights, term), at_nodes)

    def add_panel(now: _Progress) -> _Progress:
        # An element that has finished gets panels of no width, so its neighbours do not affect it.
        edge = domain.next_edge(now.edge)
        totals = jax.tree.map(jnp.add, now.totals, of_panel(now.edge, edge))
        # A sum of floats, unlike ``any``, makes JAX 0.12 share the loop's work among a CPU's cores.
        unfinished = jnp.sum((edge < domain.stop).astype(dtype))
        return _Progress(edge, totals, unfinished, now.panels + 1)

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(of_panel, domain.start, domain.stop))
    first = _Progress(domain.start, zeros, jnp.ones((), dtype), 0)
    last = while_loop(
        lambda now: (now.unfinished > 0) & (now.panels < _MOST_PANELS), add_panel, first
    )
    return jax.tree.map(
        lambda total: jnp.where(last.edge >= domain.stop, total, jnp.nan), last.totals
    )


@partial(_over_panels.defjvp, symbolic_zeros=True)
@broadcasting
def _over_panels_jvp(
    terms: _Terms[Tree],
    order: int,
    primals: tuple[list[Array], Domain],
    tangents: tuple[list[Array], Domain],
) -> tuple[Tree, Tree]:
    """With the domain held still, d∫f dt = Σ (∫ ∂f/∂θ dt) dθ over the leaves θ that move.

    Those integrals are summed in the same pass as the value.
    """
    changes = {
        index: change
        for index, change in enumerate(tangents[0])
        if not isinstance(change, SymbolicZero)
    }
    totals, gradients = _over_panels(_with_gradients(terms, list(changes)), order, *primals)

    def tangent(total: Array, gradient: list[Array]) -> Array:
        return sum(map(jnp.multiply, gradient, changes.values()), jnp.zeros_like(total))

    return totals, jax.tree.map(tangent, totals, gradients)


def _with_gradients(terms: _Terms[Tree], moving: list[int]) -> _Terms[tuple[Tree, object]]:
    """The terms, and their derivatives in these leaves.

    Each node gets its own copy of the leaves, so one pass back gives every node's derivatives.
    """

    def both(leaves: list[Array], nodes: Array) -> tuple[Tree, object]:
        def of_moving(values: list[Array]) -> Tree:
            moved = dict(zip(moving, values, strict=True))
            return terms([moved.get(index, leaf) for index, leaf in enumerate(leaves)], nodes)

        copies = [jnp.broadcast_to(leaves[index], nodes.shape) for index in moving]
        at_nodes, backward = jax.vjp(of_moving, copies)

        def gradient(chosen: Array) -> list[Array]:
            return backward(jax.tree.map(lambda t: jnp.full_like(t, t is chosen), at_nodes))[0]

        return at_nodes, jax.tree.map(gradient, at_nodes)

    return both
