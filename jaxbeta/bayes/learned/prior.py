"""``LearnedPrior``: how the parameters are distributed across the rows of a batch."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp, ndtri

from jaxbeta.bayes.batch_sampling.adaptive import seeds
from jaxbeta.bayes.learned.coordinates import Located, is_allowed, laws_at
from jaxbeta.bayes.learned.normals import Normal
from jaxbeta.bayes.prior import Priors
from jaxbeta.fitting.inputs.types import PriorLike
from jaxbeta.law import FAMILIES, Family
from jaxbeta.messages import Text, counted, table, wrapped
from jaxbeta.numerics.proposal import systematic
from jaxbeta.properties import moments
from jaxbeta.runtime.arrays import Floats, is_traced
from jaxbeta.runtime.host import host_scope
from jaxbeta.runtime.tracing import jit_with_static

_DRAWS = 4096
_PERCENTS = (2.5, 25, 50, 75, 97.5)


class NormalMixture(NamedTuple):
    """Of the coordinates of a law."""

    log_shares: Array
    means: Array
    roots: Array

    def log_density(self, points: Array) -> Array:
        logs = Normal(self.means, self.roots).log_density(points)
        return logsumexp(self.log_shares[:, None] + logs, axis=0)

    def laws(self, family: Family, count: int) -> Array:
        """Spread evenly: each component takes a run of a Sobol sequence."""
        chosen = systematic(jnp.exp(self.log_shares), count)
        deviates = ndtri(seeds(count, family.degree + 1, self.means.dtype).uniform)
        steps = jnp.sum(self.roots[chosen] * deviates[:, None], axis=-1)
        return laws_at(family, (self.means[chosen] + steps).T)

    def allowed_share(self, family: Family) -> Array:
        return jnp.mean(is_allowed(family, self.laws(family, _DRAWS)), dtype=self.means.dtype)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class LearnedPrior:
    """The ``prior`` of a posterior from ``posterior_batch(x, prior="learned")``, and a pytree.

    Give it as ``prior=`` for new data of the same family, to ``posterior_batch``, ``posterior`` or
    ``posterior_counts``. It holds under a thousand numbers, and none of the data. Under it a row
    needs only one value.

    Attributes:
        n_rows: how many rows it was learned from.
        default_share: the share of it that is the default prior, for rows unlike the rest.
    """

    n_rows: Array
    default_share: Array
    _mixture: NormalMixture
    _allowed_share: Array  # of the mixture, which is cut where C-beta has spikes
    family: str = dataclasses.field(metadata={"static": True})

    def summary(self) -> str:
        """Quantiles across the rows, of their means on the unit scale and of their parameters."""
        family, share = FAMILIES[self.family], float(self.default_share)
        heading = f"{family.label} prior, learned from {counted(self.n_rows, 'row')}"
        if share == 1:
            return Text(f"{heading}\nThose are too few, so it is the default prior.")
        with host_scope():
            mixture = jax.tree.map(lambda leaf: np.asarray(leaf, float), self._mixture)
            values, is_kept = jax.device_get(_drawn(family, mixture))
        rows = [
            (name, *np.nanpercentile(each[is_kept], _PERCENTS).tolist())
            for name, each in zip(("mean", "concentration", *family.parameters[2:]), values)  # noqa: B905
        ]
        note = (
            f"These are quantiles across rows. Another {share:.1%} of the prior is the default "
            "one, for rows that are unlike the rest."
        )
        header = "", *(f"{percent:g}%" for percent in _PERCENTS)
        return Text("\n\n".join([heading, table(header, rows), wrapped(note)]))

    def __repr__(self) -> str:
        try:
            return self.summary()
        except (TypeError, ValueError):  # traced, or mapped to leaves that are not one prior's
            return f"LearnedPrior(family={self.family!r})"


@jit_with_static(0)
def _drawn(family: Family, mixture: NormalMixture) -> tuple[Array, Array]:
    laws = mixture.laws(family, _DRAWS)
    alpha, beta, *of_map = laws.T
    values = moments.mean(family.law(*laws.T)), alpha + beta, *of_map
    return jnp.stack(values), is_allowed(family, laws)


def mixture_of(prior: LearnedPrior) -> NormalMixture:
    return prior._mixture  # noqa: SLF001


def log_density(prior: LearnedPrior, at: Located) -> Array:
    is_possible, share = at.log_default > -np.inf, prior.default_share
    logs = jnp.where(is_possible, at.log_default, 0), mixture_of(prior).log_density(at.points)
    shares = jnp.stack([share, (1 - share) / prior._allowed_share])  # noqa: SLF001
    return jnp.where(is_possible, logsumexp(jnp.stack(logs), axis=0, b=shares[:, None]), -np.inf)


def priors_for(wanted: Family, prior: PriorLike | LearnedPrior) -> Priors:
    """``Priors.of``, for any that a posterior takes."""
    if hasattr(prior, "log_evidence"):
        raise ValueError("That is a posterior. To use the prior that it learned, pass its .prior.")
    if not isinstance(prior, LearnedPrior):
        return Priors.of(prior)
    if (own := FAMILIES[prior.family]) != wanted:
        raise ValueError(
            f"This prior was learned for {own.label}, and does not suit {wanted.label}. Pass "
            f'family="{own.name}", or learn one for "{wanted.name}".'
        )
    if shape := np.shape(prior.default_share):
        raise ValueError(
            f"This holds a learned prior for each of {shape} batches. Use one at a time, as under "
            "vmap, or take the prior of one row's posterior."
        )
    return Priors({}, learned=prior)


def shared_by(priors: LearnedPrior, batch: tuple[int, ...]) -> LearnedPrior:
    """The one that each row of a batch has a copy of. Rows that differ, as from ``vmap``, keep
    their own; or if they are traced, and so cannot change their shape, they get NaN."""
    first, axes = (0,) * len(batch), tuple(range(len(batch)))
    if not batch or 0 in batch:
        return priors
    if not is_traced(priors):
        if not all(getattr(leaf, "is_fully_addressable", True) for leaf in jax.tree.leaves(priors)):
            return jax.tree.map(lambda leaf: leaf.addressable_data(0)[first], priors)
        priors = jax.device_get(priors)
        is_one = all(np.all(leaf == leaf[first]) for leaf in jax.tree.leaves(priors))
        return jax.tree.map(lambda leaf: np.array(leaf[first]), priors) if is_one else priors

    def shared(leaf: Floats) -> Array:
        top = leaf.max(axes)
        return jnp.where(leaf.min(axes) == top, top, np.nan)

    return jax.tree.map(shared, priors)
