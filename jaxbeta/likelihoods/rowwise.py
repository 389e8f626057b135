"""Likelihoods that are a weighted sum over rows, and are differentiated automatically."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbeta.cubic import Cubic
from jaxbeta.distributions.quadrature import Nodes
from jaxbeta.execution.problem import Problem
from jaxbeta.inputs.options import parameter_box
from jaxbeta.law import IDENTITY, Family, Law
from jaxbeta.likelihoods.profiled import PointLikelihood
from jaxbeta.numerics.fusion import stored
from jaxbeta.numerics.trees import Tree
from jaxbeta.search.chart import Chart
from jaxbeta.search.protocol import Box, Expansion, can_spike, wall_depth
from jaxbeta.special.inverse import logit_deviation

_BLOCK_TERMS = 2**14
# A fit that reaches this α or β is on its way to a point mass, and has no maximum.
_LARGEST_SHAPE = 1e9


@dataclasses.dataclass(frozen=True)
class RowwiseLikelihood:
    """``rows`` is a pytree with one entry for each weight on the first axis of every array."""

    family: Family = dataclasses.field(metadata={"static": True})
    rows: Any
    weights: Any
    box: Box

    terms_per_row: ClassVar[int] = 1

    @property
    def climbed(self) -> int:
        return self.box.lower.shape[-1]

    @property
    def width(self) -> int:
        return self.weights.shape[-1] * self.terms_per_row

    def terms(self, others: Any, cubic: Cubic, rows: Any) -> tuple[Array, Array]:
        """Each row's log-likelihood, and its log J if it is an exact observation, or else 0.

        ``others`` are the parameters other than γ and δ.
        """
        raise NotImplementedError

    def penalised(
        self, others: Any, cubic: Cubic, rows: Any, weights: Array, stiffness: Any
    ) -> tuple[Array, Array]:
        """The objective, and a summary: (objective, log-likelihood, size, least log J)."""
        terms, log_slope = map(stored, self.terms(others, cubic, rows))
        log_slope = (
            jnp.where(weights > 0, log_slope, 0)
            if can_spike(self.family)
            else jnp.zeros_like(terms)
        )
        log_likelihood = jnp.sum(weights * terms)
        value = log_likelihood - stiffness / 2 * jnp.sum(
            weights * wall_depth(log_slope, cubic) ** 2
        )
        return value, jnp.stack(
            [value, log_likelihood, jnp.sum(weights * (1 + jnp.abs(terms))), jnp.min(log_slope)]
        )

    def derivatives(
        self, others: Array, cubic: Cubic, rows: Any, weights: Array, stiffness: Array
    ) -> tuple[Array, Array, Array]:
        """The summary, and the gradient and Hessian in the others and the two end slopes."""

        def objective(point: Array) -> tuple[Array, Array]:
            return self.penalised(point[:-2], cubic.moved(*point[-2:]), rows, weights, stiffness)

        def gradient(point: Array) -> tuple[Array, tuple[Array, Array]]:
            found, summary = jax.grad(objective, has_aux=True)(point)
            return found, (summary, found)

        hessian, (summary, found) = jax.jacfwd(gradient, has_aux=True)(jnp.pad(others, (0, 2)))
        return summary, found, hessian

    def in_blocks(self, function: Callable[[Any, Array], Tree]) -> Tree:
        """The function of each block of rows and weights, stacked. Blocks bound the memory used."""
        count = len(self.weights)
        blocks = -(-self.width // _BLOCK_TERMS)
        size = -(-count // blocks)

        def split(leaf: Array, mode: str = "edge") -> Array:
            padding = [(0, blocks * size - count)] + [(0, 0)] * (leaf.ndim - 1)
            return jnp.pad(leaf, padding, mode=mode).reshape(blocks, size, *leaf.shape[1:])

        return lax.map(
            lambda block: function(*block),
            (jax.tree.map(split, self.rows), split(self.weights, "constant")),
        )

    def objective(self, parameters: Array, stiffness: Array | float) -> Array:
        others, cubic = parameters[:-2], Cubic.of(*parameters[-2:])
        return jnp.sum(
            self.in_blocks(
                lambda rows, weights: self.penalised(others, cubic, rows, weights, stiffness)[0]
            )
        )

    def expand(self, position: Array, chart: Chart, stiffness: Array) -> Expansion:
        others, cubic = position[:-2], Cubic.of(*position[-2:])
        summary, gradient, hessian = self.in_blocks(
            lambda rows, weights: self.derivatives(others, cubic, rows, weights, stiffness)
        )
        value, log_likelihood, size, _ = jnp.sum(summary, axis=0)
        gradient, hessian = chart.from_end_slopes(
            jnp.sum(gradient, axis=0), jnp.sum(hessian, axis=0)
        )
        return Expansion.of(
            value=value,
            log_likelihood=log_likelihood,
            noise=8 * jnp.finfo(size.dtype).eps * size,
            least_log_slope=jnp.min(summary[:, 3]),
            chart=chart,
            parameters=position,
            information=-hessian,
            gradient=gradient,
            hessian=hessian,
        )


class IndirectLikelihood(RowwiseLikelihood):
    """One law, seen through more than exact values. Parameters are (log α, log β, γ, δ)."""

    def law(self, log_shapes: Array, cubic: Cubic) -> Law:
        return Law(self.family, jnp.exp(log_shapes[0]), jnp.exp(log_shapes[1]), cubic)

    def screen(
        self, shape: Array, parameters: Array, stiffness: Array | float
    ) -> tuple[Array, Array]:
        """The objective at the α and β that bring this map closest to the best law so far."""
        best = self.law(parameters[:2], Cubic.of(*parameters[2:]))
        deviation = logit_deviation(best.alpha, best.beta)
        logits = (
            parameters[0] - parameters[1] + deviation * np.linspace(-5, 5, 48, dtype=shape.dtype)
        )
        nodes = Nodes.of(best, logits)
        box = Box(*(jnp.concatenate([jnp.exp(side[:2]), side[2:]]) for side in self.box))
        closest = PointLikelihood.of(
            self.family, nodes.x.p, nodes.x.q, jnp.exp(nodes.log_density), box
        )
        law = closest.profile(shape, tolerance=0.02).law
        position = self.box.clip(jnp.stack([jnp.log(law.alpha), jnp.log(law.beta), *shape]))
        return self.objective(position, stiffness), position


def logarithmic_box(family: Family, fixed: dict[str, float]) -> Box:
    lower, upper = parameter_box(family, fixed)
    upper = np.where(np.isinf(upper), _LARGEST_SHAPE, upper)
    return Box(*(np.r_[np.log(side[:2]), side[2:]] for side in (lower, upper)))


@dataclasses.dataclass(frozen=True, eq=False)
class IndirectProblem(Problem):
    """A problem with an ``IndirectLikelihood``, and a rough mean and variance to start from."""

    mean: float
    variance: float

    refits_explore = False

    def natural(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        is_shape = np.arange(4) < 2
        values = np.where(is_shape, np.exp(parameters), parameters)
        return values, np.where(is_shape, values, 1)

    def internal(self, parameters: np.ndarray) -> np.ndarray:
        return np.r_[np.log(parameters[:2]), parameters[2:]]

    def trimmed(self) -> Any:
        return self.likelihood

    def start(self) -> np.ndarray:
        concentration = max(self.mean * (1 - self.mean) / self.variance - 1, 0.5)
        return self.internal(
            np.array([self.mean * concentration, (1 - self.mean) * concentration, *IDENTITY])
        )
