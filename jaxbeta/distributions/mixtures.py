"""The distributions that compute through a ``MixtureLaw``, and how any prior becomes one."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro import distributions
from numpyro.distributions import Distribution, constraints

from jaxbeta.distributions.base import (
    ByCentralMoments,
    ByTails,
    ProportionDistribution,
    check_if_known,
    is_whole,
    law_of,
)
from jaxbeta.distributions.families import Beta, FamilyDistribution
from jaxbeta.distributions.from_uniform import CubicUniform
from jaxbeta.distributions.pytree import Shape, distribution_methods, shape_of, validate_sample
from jaxbeta.distributions.wrapper import described, is_interval, unwrapped, with_axes
from jaxbeta.properties import tails
from jaxbeta.properties.mixtures import MixtureLaw, Stack
from jaxbeta.runtime.arrays import is_traced
from jaxbeta.runtime.tracing import jit, jit_with_static
from jaxbeta.runtime.trees import common_float
from jaxbeta.special.incomplete import Tail

NUMPYROS_MIXTURES = distributions.MixtureSameFamily, distributions.MixtureGeneral


@distribution_methods
class MixtureDistribution(ByTails, ByCentralMoments, ProportionDistribution):
    """A distribution on [0, 1] whose methods are those of its ``MixtureLaw``."""

    support = constraints.unit_interval

    def _mixture(self, dtype: np.dtype) -> MixtureLaw:
        raise NotImplementedError

    def _mixture_and(self, value: ArrayLike) -> tuple[MixtureLaw, Array]:
        dtype = common_float((self, value))
        return self._mixture(dtype), jnp.asarray(value, dtype)

    @property
    def has_rsample(self) -> bool:
        def is_inner(node: object) -> bool:
            return node is not self and isinstance(node, MixtureDistribution)

        return all(node.has_rsample for node in jax.tree.leaves(self, is_inner) if is_inner(node))

    @validate_sample
    def log_prob(self, value: ArrayLike, intermediates: object = None) -> Array:
        """The log-density: its true limit at 0 and 1, and −inf outside."""
        return self._log_density(jnp.asarray(value))

    @jit
    def _log_density(self, value: Array) -> Array:
        return self._batched(MixtureLaw.log_density(*self._mixture_and(value)))

    def _tail(self, value: ArrayLike) -> Tail:
        return self._tail_of_array(jnp.asarray(value))

    @jit
    def _tail_of_array(self, value: Array) -> Tail:
        return jax.tree.map(self._batched, MixtureLaw.tail(*self._mixture_and(value)))

    @jit
    def _quantile(self, level: Tail) -> Array:
        mixture, log_mass = self._mixture_and(level.log_mass)
        return mixture.quantile(Tail(self._batched(log_mass), level.is_upper))

    @jit_with_static(2)
    def _draws(self, key: Array, shape: Shape) -> Array:
        (first, second), dtype = jax.random.split(key), common_float(self)
        mixture = (
            self._mixture(dtype) if self.has_rsample else self._mixture(dtype).drawn(first, shape)
        )
        return tails.strictly_inside(mixture.quantile(tails.random_level(second, shape, dtype)))

    @property
    @jit
    def mean(self) -> Array:
        return self._batched(self._mixture(common_float(self)).mean())

    @jit_with_static(1)
    def _central_moment(self, n: int) -> Array:
        return self._batched(self._mixture(common_float(self)).central_moment(n))

    def moment(self, n: float) -> Array:
        """E[Xⁿ] for any real n; infinite where it diverges."""
        return self._whole_moment(int(n)) if is_whole(n) else self._product_moment(float(n), 0.0)

    @property
    def mean_odds_against(self) -> Array:
        """E[(1 − X)/X]; infinite where it diverges."""
        return self._product_moment(-1.0, 1.0)

    @property
    def mode(self) -> Array:
        raise NotImplementedError(
            "A mixture or an update may have many peaks, and has no mode. Use mean or icdf(0.5)."
        )

    def entropy(self) -> Array:
        raise NotImplementedError(
            "A mixture or an update has no entropy. Average -log_prob over some draws."
        )

    @jit_with_static(1)
    def _whole_moment(self, n: int) -> Array:
        return self._batched(self._mixture(common_float(self)).whole_moment(n))

    @jit
    def _product_moment(self, power: float, rest_power: float) -> Array:
        mixture, powers = self._mixture_and(jnp.stack([power, rest_power]))
        return self._batched(mixture.product_moment(*powers))


@distribution_methods
class NumPyroMixture(MixtureDistribution):
    """One of NumPyro's mixtures, with the methods and the accuracy of its components.

    ``log_weights`` has a last axis. Either each weight has its component, or there is only one,
    which has that axis too.
    """

    pytree_data_fields = ("log_weights", "components")
    pytree_aux_fields = ("is_stacked",)

    def __init__(
        self, log_weights: Array, components: tuple[Distribution, ...], is_stacked: bool
    ) -> None:
        dtype, rank = common_float((log_weights, components)), log_weights.ndim - 1 + is_stacked

        def of_full_rank(component: Distribution) -> Distribution:
            missing = rank - len(shape_of(component))
            return jax.tree.map(lambda leaf: with_axes(leaf, missing, dtype), component)

        self.log_weights, self.is_stacked = log_weights, is_stacked
        self.components = tuple(map(of_full_rank, components))
        super().__init__(log_weights.shape[:-1], validate_args=False)

    @property
    def _shape(self) -> Shape:
        shapes = (shape_of(component) for component in self.components)
        of_components = (shape[:-1] if self.is_stacked else shape for shape in shapes)
        return jnp.broadcast_shapes(self.log_weights.shape[:-1], *of_components)

    def _mixture(self, dtype: np.dtype) -> MixtureLaw:
        log_weights = jnp.asarray(self.log_weights, dtype)[..., None]

        def weighted(component: Distribution, log_weight: Array) -> list[Stack]:
            stacks = mixture_law_of(component, dtype).stacks
            return [
                Stack(components, log_weights + log_weight) for components, log_weights in stacks
            ]

        def flattened(stack: Stack) -> Stack:
            return jax.tree.map(lambda leaf: leaf.reshape(*leaf.shape[:-2], -1), stack.spread())

        if self.is_stacked:
            return MixtureLaw(tuple(map(flattened, weighted(self.components[0], log_weights))))
        each = map(weighted, self.components, jnp.unstack(log_weights, axis=-2))
        return MixtureLaw(tuple(stack for stacks in each for stack in stacks))

    def reflect(self) -> Self:
        components = tuple(component.reflect() for component in self.components)
        return type(self)(self.log_weights, components, self.is_stacked)


def as_prior(prior: Distribution) -> Distribution:
    """The same distribution, made only of those that ``mixture_law_of`` takes."""
    if not isinstance(prior, Distribution) or prior.event_shape:
        raise TypeError(f"The prior must be a distribution of one number, not {described(prior)}.")
    inner = unwrapped(prior)
    if isinstance(inner, NUMPYROS_MIXTURES):
        inner = _combined(inner)
    elif isinstance(inner, distributions.Uniform):
        inner = _as_beta(inner)
    if not isinstance(inner, FamilyDistribution | CubicUniform | MixtureDistribution):
        raise _refusal(inner)
    return inner.expand(prior.batch_shape) if inner.batch_shape != prior.batch_shape else inner


def _combined(mixture: Distribution) -> NumPyroMixture:
    mixing = mixture.mixing_distribution
    if isinstance(mixing, distributions.CategoricalLogits):
        logits = jnp.asarray(mixing.logits, common_float(mixing.logits))
    else:
        # A weight of 0 has no share to carry its derivative, which is better NaN than 0.
        logits = jnp.log(jnp.asarray(mixing.probs, common_float(mixing.probs)))
    shape = *mixture.batch_shape, mixture.mixture_size
    is_stacked = isinstance(mixture, distributions.MixtureSameFamily)
    given = [mixture.component_distribution] if is_stacked else mixture.component_distributions
    components = tuple(unwrapped(as_prior(component)) for component in given)
    return NumPyroMixture(
        jnp.broadcast_to(jax.nn.log_softmax(logits), shape), components, is_stacked
    )


def _as_beta(uniform: distributions.Uniform) -> Beta:
    """Its shapes are NaN if traced ends turn out not to be 0 and 1."""
    with jax.ensure_compile_time_eval():
        is_unit = (uniform.low == 0) & (uniform.high == 1)
    check_if_known(is_unit, str(_refusal(uniform)))
    one = jnp.where(is_unit, 1.0, jnp.nan) if is_traced(is_unit) else 1.0
    return Beta(one, one, validate_args=False)


def _refusal(prior: Distribution) -> TypeError:
    support = prior.support
    hint = ""
    if support.is_discrete or not is_interval(support) or hasattr(prior, "low"):
        hint = " It describes a probability, so it must spread over all of (0, 1) and no further."
    return TypeError(
        "The prior must be a Beta, QBeta, SQBeta, CBeta, SCBeta or CubicUniform, a predictive, an "
        f"Updated, Uniform(0, 1), or a NumPyro mixture of these; not this {type(prior).__name__}."
        f"{hint} For a result with bounds or point masses, fit proportions without them."
    )


def mixture_law_of(prior: Distribution, dtype: np.dtype) -> MixtureLaw:
    """Of anything that ``as_prior`` gives."""
    if isinstance(prior, MixtureDistribution):
        return prior._mixture(dtype)  # noqa: SLF001
    law = jax.tree.map(lambda leaf: leaf[..., None], law_of(prior, jnp.zeros((), dtype)))
    return MixtureLaw.of(law, jnp.zeros(1, dtype))
