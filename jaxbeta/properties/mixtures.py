"""A mixture as plain arrays: the form of a predictive, and of any prior that counts can update."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbeta.law import Law
from jaxbeta.numerics.log_sums import Logs, Points, log_mixture, log_sum
from jaxbeta.numerics.point import Point
from jaxbeta.properties import moments, tails
from jaxbeta.properties.components import Component, PlainComponent
from jaxbeta.properties.counts.posterior_tails import Cumulative
from jaxbeta.runtime.tracing import jit_with_static
from jaxbeta.runtime.trees import Tree
from jaxbeta.special.incomplete import Tail, extend_tail
from jaxbeta.special.inverse import invert_tail

# Components on a first axis, and the logs of their weights.
_Leading: TypeAlias = tuple[Tree, Array]
_Tables: TypeAlias = list[_Leading[PlainComponent | Cumulative]]


class Stack(NamedTuple):
    """Components of one kind and family. They run along a last axis, which follows the batch's."""

    components: Component
    log_weights: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves(self)))

    def spread(self) -> "Stack":
        """With every array of the full shape."""
        return jax.tree.map(partial(jnp.broadcast_to, shape=self.shape), self)

    def leading(self, rank: int) -> _Leading[Component]:
        """To broadcast against values with this many axes."""
        shape = self.shape

        def moved(leaf: Array) -> Array:
            sizes = (1,) * (max(rank + 1, len(shape)) - leaf.ndim) + leaf.shape
            return jnp.moveaxis(jnp.broadcast_to(leaf, (*sizes[:-1], shape[-1])), -1, 0)

        return jax.tree.map(moved, (self.components, self.spread().log_weights))

    def drawn(self, key: Array, shape: tuple[int, ...]) -> "Stack":
        """For each element of the shape, one component drawn by its weight, to stand for all."""
        components, log_weights = self.spread()
        leaves, structure = jax.tree.flatten(components)
        total = log_sum(log_weights, axis=-1)[..., None]
        chosen = chosen_components(key, jnp.stack(leaves, axis=-1), log_weights - total, shape)
        return Stack(jax.tree.unflatten(structure, jnp.split(chosen, len(leaves), axis=-1)), total)


class MixtureLaw(NamedTuple):
    """The weights in all its stacks sum to 1."""

    stacks: tuple[Stack, ...]

    @classmethod
    def of(cls, laws: Law, log_weights: Array) -> "MixtureLaw":
        return cls((Stack(PlainComponent(laws), log_weights),))

    @property
    def size(self) -> int:
        return sum(stack.shape[-1] for stack in self.stacks)

    def given(self, successes: Array, failures: Array) -> "MixtureLaw":
        """The posterior: each component's own, reweighted by the chance that it gave the counts."""
        posteriors = [
            stack.components.given(successes[..., None], failures[..., None])
            for stack in self.stacks
        ]
        if self.size == 1:  # its weight stays 1, which saves compiling an integral
            return MixtureLaw((Stack(posteriors[0][0], self.stacks[0].log_weights),))
        stacks = [
            Stack(
                components,
                jnp.where(stack.log_weights == -jnp.inf, -jnp.inf, stack.log_weights + gain),
            )
            for stack, (components, gain) in zip(self.stacks, posteriors, strict=True)
        ]
        total = _log_total([log_sum(stack.log_weights, axis=-1) for stack in stacks])[..., None]
        return MixtureLaw(
            tuple(Stack(components, log_weights - total) for components, log_weights in stacks)
        )

    def log_density(self, x: Array) -> Array:
        return _summed(_log_density, self._leading(x), x)

    def tail(self, x: Array) -> Tail:
        """At any real x."""
        tables = self._tables(x)
        return extend_tail(lambda point: _tail_and_density(tables, point)[0], x)

    def component_tails(self, x: Array) -> tuple[Array, Array]:
        """On a last axis, the log of each component's share of the mass below x, and above."""

        def of_stack(table: PlainComponent | Cumulative, log_weights: Array) -> Array:
            tail = extend_tail(lambda point: table.tail(point)[0], x[None])
            logs = jnp.stack([tail.log_lower(), tail.mirrored().log_lower()])
            return jnp.moveaxis(
                jnp.where(log_weights == -jnp.inf, -jnp.inf, logs + log_weights), 1, -1
            )

        stacks = [of_stack(*stack) for stack in self._tables(x)]
        shape = jnp.broadcast_shapes(*(logs.shape[:-1] for logs in stacks))
        spread = [jnp.broadcast_to(logs, (*shape, logs.shape[-1])) for logs in stacks]
        below, above = jnp.concatenate(spread, axis=-1)
        return below, above

    def quantile(self, level: Tail) -> Array:
        tables = self._tables(level.log_mass)
        if self.size == 1 and isinstance(only := _first(tables[0][0]), PlainComponent):
            return tails.quantile(only.law, level)
        return invert_tail(_tail_and_density, tables, *_rough_shapes(tables), level).p

    def drawn(self, key: Array, shape: tuple[int, ...]) -> "MixtureLaw":
        """Each stack is cut to one random component for each draw, whose quantile is then cheap."""
        keys = jax.random.split(key, len(self.stacks))
        pairs = zip(self.stacks, keys, strict=True)
        return MixtureLaw(tuple(p if p.shape[-1] == 1 else p.drawn(key, shape) for p, key in pairs))

    def mean(self) -> Array:
        return self._average(lambda components: components.moments().mean)

    def central_moment(self, n: int) -> Array:
        mean = self.mean()[..., None]
        return self._average(lambda components: moments.about(components.moments(), mean, n))

    def whole_moment(self, n: int) -> Array:
        return self._average(lambda components: components.whole_moment(n))

    def product_moment(self, power: Array, rest_power: Array) -> Array:
        """E[X^power (1 − X)^rest_power]."""
        return self._average(lambda components: components.product_moment(power, rest_power))

    def log_chance(self, successes: Array, failures: Array) -> Array:
        """The log-probability of these counts."""
        return _summed(_log_chance, self._leading(successes), (successes, failures))

    def count_tail(self, successes: Array, failures: Array) -> Tail:
        """That of at most these successes, or that of more."""
        stacks = self._leading(successes)
        if self.size == 1:
            return _first(stacks[0][0]).count_tail(successes, failures)
        return Tail.smaller(*_summed(_count_tails, stacks, (successes, failures)))

    def _leading(self, like: Array) -> list[_Leading[Component]]:
        return [stack.leading(like.ndim) for stack in self.stacks]

    def _tables(self, like: Array) -> _Tables:
        return [
            (components.tabulated(), log_weights) for components, log_weights in self._leading(like)
        ]

    def _average(self, of_components: Callable[[Component], Array]) -> Array:
        def of_stack(stack: Stack) -> Array:
            values = jnp.where(stack.log_weights == -jnp.inf, 0, of_components(stack.components))
            # A weight that underflows still makes an infinite moment infinite.
            finite = jnp.where(jnp.isinf(values), 0, values)
            return jnp.sum(jnp.exp(stack.log_weights) * finite + (values - finite), axis=-1)

        return sum(map(of_stack, self.stacks[1:]), of_stack(self.stacks[0]))


def _summed(
    function: Callable[[Tree, Points], Logs], stacks: list[_Leading[Tree]], x: Points
) -> Logs:
    """``log_mixture``, over all the stacks."""

    def of_stack(components: Tree, log_weights: Array) -> Logs:
        if len(log_weights) > 1:
            return log_mixture(function, components, log_weights, x)
        return jax.tree.map(
            lambda logs: jnp.where(log_weights[0] == -jnp.inf, -jnp.inf, logs + log_weights[0]),
            function(_first(components), x),
        )

    return jax.tree.map(lambda *logs: _log_total(list(logs)), *(of_stack(*g) for g in stacks))


def _first(components: Tree) -> Tree:
    return jax.tree.map(lambda leaf: leaf[0], components)


def _log_total(logs: list[Array]) -> Array:
    return logs[0] if len(logs) == 1 else log_sum(jnp.stack(jnp.broadcast_arrays(*logs)), axis=0)


def _log_density(components: Component, x: Array) -> Array:
    return components.log_density(x)


def _log_chance(components: Component, counts: tuple[Array, Array]) -> Array:
    return components.given(*counts)[1]


def _count_tails(components: Component, counts: tuple[Array, Array]) -> tuple[Array, Array]:
    tail = components.count_tail(*counts)
    return tail.log_lower(), tail.mirrored().log_lower()


def _tails_and_density(table: PlainComponent | Cumulative, x: Point) -> tuple[Array, Array, Array]:
    tail, log_density = table.tail(x)
    return tail.log_lower(), tail.mirrored().log_lower(), log_density


def _tail_and_density(tables: _Tables, x: Point) -> tuple[Tail, Array]:
    below, above, log_density = _summed(_tails_and_density, tables, x)
    return Tail.smaller(below, above), log_density


def _rough_shapes(tables: _Tables) -> tuple[Array, Array]:
    """Where the search for a quantile starts: the components' mean logarithms of theirs."""

    def of_stack(table: PlainComponent | Cumulative, log_weights: Array) -> Array:
        logs = jnp.log(jnp.stack(jnp.broadcast_arrays(*table.rough_shapes()), axis=-1))
        shares = jnp.exp(log_weights)[..., None]
        return jnp.sum(jnp.where(shares == 0, 0, shares * logs), axis=0)

    alpha, beta = jnp.unstack(sum(of_stack(*g) for g in lax.stop_gradient(tables)), axis=-1)
    return jnp.exp(alpha), jnp.exp(beta)


@jit_with_static(3)
def chosen_components(
    key: Array, components: Array, log_weights: Array, shape: tuple[int, ...]
) -> Array:
    """Components drawn by their weights, in a shape that their batch axes broadcast to."""
    passed = jnp.cumsum(jnp.exp(log_weights), axis=-1)
    levels = jax.random.uniform(key, shape, passed.dtype) * passed[..., -1]

    def pick(components: Array, passed: Array, level: Array) -> Array:
        return components[jnp.searchsorted(passed, level, side="right")]

    return jnp.vectorize(pick, signature="(m,k),(m),()->(k)")(components, passed, levels)
