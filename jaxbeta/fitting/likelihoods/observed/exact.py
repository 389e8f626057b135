"""Exact values."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbeta.densities import log_density
from jaxbeta.fitting.likelihoods.derivatives import Derivatives, map_entries, of_exact
from jaxbeta.fitting.likelihoods.observed import Observed, Outcome, register_kind
from jaxbeta.fitting.search.protocol import Span
from jaxbeta.fitting.search.spikes import barrier_depth
from jaxbeta.law import Law
from jaxbeta.numerics.elementary import log
from jaxbeta.numerics.point import Point
from jaxbeta.properties.tails import parent_tail
from jaxbeta.runtime.arrays import Flags, Floats
from jaxbeta.runtime.fusion import stored


@register_kind
@dataclasses.dataclass(frozen=True, eq=False)
class Exact(Observed):
    x: Floats
    rest: Floats  # 1 − x, with its own digits

    kind, cost = "exact", 1

    @property
    def point(self) -> Point:
        return Point.of(jnp.asarray(self.x), jnp.asarray(self.rest))

    @property
    def is_inside(self) -> Flags:
        return (self.x > 0) & (self.rest > 0)

    def terms(self, law: Law) -> tuple[Array, Array]:
        point, slope = law.pull(self.point)
        return log_density(law, point, slope), log(slope)

    def derivatives(self, law: Law, stiffness: Floats | float) -> Derivatives:
        return at_point(law, *law.pull(self.point), stiffness)

    def log_tails(self, law: Law) -> tuple[Array, Array]:
        tail = parent_tail(law, law.pull(self.point)[0], both_sides=False)
        return tail.log_lower(), tail.mirrored().log_lower()

    def span(self) -> Span:
        return Span(self.x, self.x)

    def outcome(self) -> Outcome:
        """A value may round to 1 and still be short of it."""
        zero, one = self.x == 0, self.rest == 0
        return Outcome(zero, one, ~zero & ~one)

    def as_exact(self) -> "Exact":
        return self

    @classmethod
    def around(cls, x: Array) -> "Exact":
        return cls(x, 1 - x)

    def can_fit(self, weights: Array, parameters: int) -> Flags:
        nearer, used = jnp.where(self.x < self.rest, self.x, -self.rest), weights > 0  # all digits
        varies = nearer.max(-1, where=used, initial=-1) > nearer.min(-1, where=used, initial=1)
        return varies & super().can_fit(weights, parameters)

    def check_fittable(self, weights: np.ndarray, parameters: int, of_law: int, name: str) -> None:
        super().check_fittable(weights, parameters, of_law, name)
        if np.ptp(self.x) == np.ptp(self.rest) == 0:
            raise ValueError(
                f"{name} is constant: all its values inside the bounds are equal, so it has no "
                "spread to fit."
            )

    def redrawn(self, x: np.ndarray, generator: np.random.Generator) -> "Exact":
        return Exact(x, 1 - x)

    def with_ends(self, zero: np.ndarray, one: np.ndarray) -> "Exact":
        return Exact(np.where(zero | one, one, self.x), np.where(zero | one, zero, self.rest))


def at_point(law: Law, point: Point, slope: Array, stiffness: Floats | float) -> Derivatives:
    """Each value is its own origin."""
    of_map = None
    if law.family.degree > 1:
        slope = stored(slope)
        of_map = map_entries(law, point, slope, barrier_depth(log(slope), law.cubic), stiffness)
    return of_exact(law, point, (0, 0), of_map)
