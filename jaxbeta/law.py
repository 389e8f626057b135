"""The five families, and a member of one as a pytree for plain functions to work on."""

import dataclasses
import re
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxbeta.cubic import Cubic
from jaxbeta.numerics.point import Point
from jaxbeta.runtime.fusion import stored
from jaxbeta.runtime.tracing import jit_with_static
from jaxbeta.runtime.trees import as_floats

PARAMETERS = ("alpha", "beta", "gamma", "delta")
# The γ and δ of the identity map, at which a family holds those that it lacks.
IDENTITY = (1 / 2, 1 / 3)


class Family(NamedTuple):
    """Families differ in the degree of the map and in whether the density keeps its Jacobian."""

    name: str
    label: str
    degree: int
    jacobian: bool

    @property
    def parameters(self) -> tuple[str, ...]:
        return PARAMETERS[: self.degree + 1]

    @property
    def divides_by_slope(self) -> bool:
        return self.jacobian and self.degree > 1

    def contains(self, other: "Family") -> bool:
        """Whether ``other`` is nested in this family, and smaller."""
        return other.degree < self.degree and (other.degree == 1 or other.jacobian == self.jacobian)

    @jit_with_static(0)
    def law(self, *parameters: ArrayLike, like: ArrayLike = 0.0) -> "Law":
        """The member with these parameters, in the floating type that they share with ``like``."""
        _, alpha, beta, *shape = as_floats(like, *parameters, *IDENTITY[len(parameters) - 2 :])
        return Law(self, alpha, beta, Cubic.of(*shape))


FAMILIES = {
    family.name: family
    for family in (
        Family("beta", "Beta", 1, True),
        Family("qbeta", "Q-beta", 2, True),
        Family("sqbeta", "SQ-beta", 2, False),
        Family("cbeta", "C-beta", 3, True),
        Family("scbeta", "SC-beta", 3, False),
    )
}


def family_named(name: object) -> Family:
    """The family, from its name in any spelling ("scbeta", "SC-beta") or from its class."""
    text = name.__name__ if isinstance(name, type) else name
    key = re.sub(r"[-_ ]", "", text).lower() if isinstance(text, str) else None
    if key not in FAMILIES:
        raise ValueError(
            f"Unknown family {name!r}. Choose one of {', '.join(map(repr, FAMILIES))}."
        )
    return FAMILIES[key]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Law:
    """The law of X = x(P).

    With the Jacobian, the parent P is Beta(α, β). Without it, P has that density times J / E[J].
    """

    family: Family = dataclasses.field(metadata={"static": True})
    alpha: Array
    beta: Array
    cubic: Cubic

    @property
    def shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves(self)))

    @property
    def is_plain(self) -> bool:
        """Whether this is Beta(α, β) itself, whose map plays no part."""
        return self.family.degree == 1 and self.family.jacobian

    @property
    def tilt(self) -> Cubic | None:
        """The map whose slope weights the parent's density, if it is weighted."""
        return None if self.family.jacobian else self.cubic

    @property
    def beta_mean(self) -> tuple[Array, Array]:
        """The mean of Beta(α, β) and its complement."""
        total = self.alpha + self.beta
        return self.alpha / total, self.beta / total

    def pull(self, x: Point) -> tuple[Point, Array]:
        """p(x) and the slope there."""
        return (x, jnp.ones_like(x.p)) if self.family.degree == 1 else self.cubic.pull(x)

    def push(self, point: Point) -> Point:
        return point if self.family.degree == 1 else self.cubic.push(point)


def mean_slope(alpha: Array, beta: Array, cubic: Cubic) -> Array:
    """E[J(P)] for P ~ Beta(α, β), as a sum of terms that are never negative; NaN on underflow."""
    total = alpha + beta
    p, q = alpha / total, beta / total
    value = (total * stored(cubic.slope(p, q)) + cubic.left * q + cubic.right * p) / (total + 1)
    # Close to underflow, some of its terms have been lost.
    return jnp.where(value > 1e4 * jnp.finfo(value.dtype).tiny, value, jnp.nan)
