"""Every prior that counts can update, in one form: a weighted sum of members."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbeta.distributions.predictive import chosen_members
from jaxbeta.numerics.log_sums import Logs, Points, log_mixture, log_sum
from jaxbeta.numerics.point import Point
from jaxbeta.properties import moments, tails
from jaxbeta.properties.components import AsItIs, Members
from jaxbeta.properties.counts.posterior_tails import Cumulative
from jaxbeta.runtime.trees import Tree
from jaxbeta.special.incomplete import Tail, extend_tail
from jaxbeta.special.inverse import invert_tail

# Members on a first axis, and the logs of their shares.
_Group: TypeAlias = tuple[Tree, Array]
_Tables: TypeAlias = list[_Group[AsItIs | Cumulative]]


class Part(NamedTuple):
    """Members of one kind and family. They run along a last axis, which follows the batch's."""

    members: Members
    log_shares: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves(self)))

    def spread(self) -> "Part":
        """With every array of the full shape."""
        return jax.tree.map(partial(jnp.broadcast_to, shape=self.shape), self)

    def as_group(self, rank: int) -> _Group[Members]:
        """To broadcast against values with this many axes."""
        shape = self.shape

        def moved(leaf: Array) -> Array:
            sizes = (1,) * (max(rank + 1, len(shape)) - leaf.ndim) + leaf.shape
            return jnp.moveaxis(jnp.broadcast_to(leaf, (*sizes[:-1], shape[-1])), -1, 0)

        return jax.tree.map(moved, (self.members, self.spread().log_shares))

    def drawn(self, key: Array, shape: tuple[int, ...]) -> "Part":
        """For each element of the shape, one member drawn by its share, which stands for all."""
        members, log_shares = self.spread()
        leaves, structure = jax.tree.flatten(members)
        total = log_sum(log_shares, axis=-1)[..., None]
        chosen = chosen_members(key, jnp.stack(leaves, axis=-1), log_shares - total, shape)
        return Part(jax.tree.unflatten(structure, jnp.split(chosen, len(leaves), axis=-1)), total)


class Blend(NamedTuple):
    """The shares of all its parts sum to 1."""

    parts: tuple[Part, ...]

    @property
    def size(self) -> int:
        return sum(part.shape[-1] for part in self.parts)

    def given(self, successes: Array, failures: Array) -> "Blend":
        """The posterior: each member's own, with its share times the chance it gave the counts."""
        posteriors = [
            part.members.given(successes[..., None], failures[..., None]) for part in self.parts
        ]
        if self.size == 1:  # its share stays 1, which saves compiling an integral
            return Blend((Part(posteriors[0][0], self.parts[0].log_shares),))
        parts = [
            Part(members, jnp.where(part.log_shares == -jnp.inf, -jnp.inf, part.log_shares + gain))
            for part, (members, gain) in zip(self.parts, posteriors, strict=True)
        ]
        total = _log_total([log_sum(part.log_shares, axis=-1) for part in parts])[..., None]
        return Blend(tuple(Part(members, log_shares - total) for members, log_shares in parts))

    def log_density(self, x: Array) -> Array:
        return _summed(_log_density, self._groups(x), x)

    def tail(self, x: Array) -> Tail:
        """At any real x."""
        tables = self._tables(x)
        return extend_tail(lambda point: _tail_and_density(tables, point)[0], x)

    def member_tails(self, x: Array) -> tuple[Array, Array]:
        """The log of each member's part of the mass below x, and above. They are on a last axis."""

        def of_group(table: AsItIs | Cumulative, log_shares: Array) -> Array:
            tail = extend_tail(lambda point: table.tail(point)[0], x[None])
            logs = jnp.stack([tail.log_lower(), tail.mirrored().log_lower()])
            return jnp.moveaxis(
                jnp.where(log_shares == -jnp.inf, -jnp.inf, logs + log_shares), 1, -1
            )

        groups = [of_group(*group) for group in self._tables(x)]
        shape = jnp.broadcast_shapes(*(logs.shape[:-1] for logs in groups))
        spread = [jnp.broadcast_to(logs, (*shape, logs.shape[-1])) for logs in groups]
        below, above = jnp.concatenate(spread, axis=-1)
        return below, above

    def quantile(self, level: Tail) -> Array:
        tables = self._tables(level.log_mass)
        if self.size == 1 and isinstance(only := _first(tables[0][0]), AsItIs):
            return tails.quantile(only.law, level)
        return invert_tail(_tail_and_density, tables, *_rough_shapes(tables), level).p

    def drawn(self, key: Array, shape: tuple[int, ...]) -> "Blend":
        """Each part is cut to one random member for each draw, whose quantile is then cheap."""
        keys = jax.random.split(key, len(self.parts))
        pairs = zip(self.parts, keys, strict=True)
        return Blend(tuple(p if p.shape[-1] == 1 else p.drawn(key, shape) for p, key in pairs))

    def mean(self) -> Array:
        return self._average(lambda members: members.moments().mean)

    def central_moment(self, n: int) -> Array:
        mean = self.mean()[..., None]
        return self._average(lambda members: moments.about(members.moments(), mean, n))

    def product_moment(self, power: Array, rest_power: Array) -> Array:
        """E[X^power (1 − X)^rest_power]."""
        return self._average(lambda members: members.product_moment(power, rest_power))

    def log_chance(self, successes: Array, failures: Array) -> Array:
        """The log-probability of these counts."""
        return _summed(_log_chance, self._groups(successes), (successes, failures))

    def count_tail(self, successes: Array, failures: Array) -> Tail:
        """That of at most these successes, or that of more."""
        groups = self._groups(successes)
        if self.size == 1:
            return _first(groups[0][0]).count_tail(successes, failures)
        return Tail.smaller(*_summed(_count_tails, groups, (successes, failures)))

    def _groups(self, like: Array) -> list[_Group[Members]]:
        return [part.as_group(like.ndim) for part in self.parts]

    def _tables(self, like: Array) -> _Tables:
        return [(members.tabulated(), log_shares) for members, log_shares in self._groups(like)]

    def _average(self, of_members: Callable[[Members], Array]) -> Array:
        def of_part(part: Part) -> Array:
            values = jnp.where(part.log_shares == -jnp.inf, 0, of_members(part.members))
            # A share that underflows still makes an infinite moment infinite.
            finite = jnp.where(jnp.isinf(values), 0, values)
            return jnp.sum(jnp.exp(part.log_shares) * finite + (values - finite), axis=-1)

        return sum(map(of_part, self.parts[1:]), of_part(self.parts[0]))


def _summed(
    function: Callable[[Tree, Points], Logs], groups: list[_Group[Tree]], x: Points
) -> Logs:
    """``log_mixture``, over all the groups."""

    def of_group(members: Tree, log_shares: Array) -> Logs:
        if len(log_shares) > 1:
            return log_mixture(function, members, log_shares, x)
        return jax.tree.map(
            lambda logs: jnp.where(log_shares[0] == -jnp.inf, -jnp.inf, logs + log_shares[0]),
            function(_first(members), x),
        )

    return jax.tree.map(lambda *logs: _log_total(list(logs)), *(of_group(*g) for g in groups))


def _first(members: Tree) -> Tree:
    return jax.tree.map(lambda leaf: leaf[0], members)


def _log_total(logs: list[Array]) -> Array:
    return logs[0] if len(logs) == 1 else log_sum(jnp.stack(jnp.broadcast_arrays(*logs)), axis=0)


def _log_density(members: Members, x: Array) -> Array:
    return members.log_density(x)


def _log_chance(members: Members, counts: tuple[Array, Array]) -> Array:
    return members.given(*counts)[1]


def _count_tails(members: Members, counts: tuple[Array, Array]) -> tuple[Array, Array]:
    tail = members.count_tail(*counts)
    return tail.log_lower(), tail.mirrored().log_lower()


def _tails_and_density(table: AsItIs | Cumulative, x: Point) -> tuple[Array, Array, Array]:
    tail, log_density = table.tail(x)
    return tail.log_lower(), tail.mirrored().log_lower(), log_density


def _tail_and_density(tables: _Tables, x: Point) -> tuple[Tail, Array]:
    below, above, log_density = _summed(_tails_and_density, tables, x)
    return Tail.smaller(below, above), log_density


def _rough_shapes(tables: _Tables) -> tuple[Array, Array]:
    """Where the search for a quantile starts: the members' mean logarithms of theirs."""

    def of_group(table: AsItIs | Cumulative, log_shares: Array) -> Array:
        logs = jnp.log(jnp.stack(jnp.broadcast_arrays(*table.rough_shapes()), axis=-1))
        shares = jnp.exp(log_shares)[..., None]
        return jnp.sum(jnp.where(shares == 0, 0, shares * logs), axis=0)

    alpha, beta = jnp.unstack(sum(of_group(*g) for g in lax.stop_gradient(tables)), axis=-1)
    return jnp.exp(alpha), jnp.exp(beta)
