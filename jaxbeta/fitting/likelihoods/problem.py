"""A family with its data, the bounds on its parameters and any prior: all that a fit is given."""

import dataclasses
from typing import Any, Self, TypeVar

import jax

from jaxbeta.fitting.likelihoods.coreset import coreset_of
from jaxbeta.fitting.likelihoods.observed import Observed
from jaxbeta.fitting.likelihoods.one_law import OneLawLikelihood
from jaxbeta.fitting.likelihoods.parameters import ONE_LAW
from jaxbeta.fitting.likelihoods.prior import Prior
from jaxbeta.fitting.likelihoods.profiled import ProfiledLikelihood
from jaxbeta.fitting.likelihoods.row_terms import RowTerms, penalised_terms
from jaxbeta.fitting.search.layout import Box, Layout
from jaxbeta.fitting.search.protocol import Likelihood
from jaxbeta.law import Family
from jaxbeta.numerics.quantiles import Ranked
from jaxbeta.runtime.arrays import Flags, Floats, Integers, on_host, xp

_SMALL = 50  # observations for each free parameter
LONGEST_WHOLE, _BINS = 2**10, 2**8  # of ``condensed``


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """Every row has one law. The box bounds the parameters that users see."""

    family: Family = dataclasses.field(metadata={"static": True})
    observed: Observed
    weights: Floats
    box: Box
    prior: Prior | None = None

    @property
    def is_profiled(self) -> bool:
        """Whether α and β are solved for at each map, as they can be from exact values."""
        return self.observed.as_exact() is not None

    @property
    def is_traceable(self) -> bool:
        """Whether its search can be compiled, and so run in a batch."""
        return True

    @property
    def layout(self) -> Layout:
        return ONE_LAW

    @property
    def map_box(self) -> Box:
        return self.box.part(self.layout.map)

    @property
    def work(self) -> int:
        """The cost of one pass over a data set, from which memory use is planned."""
        return self.weights.shape[-1] * self.observed.cost

    def replace(self, **changes: Any) -> Self:  # noqa: ANN401
        return dataclasses.replace(self, **changes)

    def for_batch(self) -> Self:
        """With the ``work`` that it has in its family, by which a batch sizes its chunks."""
        return self.replace(observed=self.observed.under(self.family)(*self.observed.columns))

    def take(self, index: Integers | Flags) -> Self:
        """The problem with these rows."""
        return self.replace(observed=self.observed.take(index), weights=self.weights[index])

    def between_ends(self) -> Self:
        """The problem without its rows at exactly 0 and 1."""
        return self.take(self.observed.outcome().between)

    def condensed(self) -> Self:
        """Many exact values give way to a fine coreset, which has nearly their likelihood."""
        if (exact := self.observed.as_exact()) is None or len(self.weights) <= LONGEST_WHOLE:
            return self
        observed, shares = coreset_of(Ranked.of(xp.log(exact.x / exact.rest), self.weights), _BINS)
        return self.replace(observed=observed, weights=shares * self.weights.sum())

    @property
    def has_users_prior(self) -> bool:
        return self.prior is not None and not self.prior.is_built_in

    def with_prior_if_small(self) -> Self:
        """The rule of ``prior="auto"``, for each data set. In JAX, a flat prior stands for none.

        A row counts at least once on average, so weights that sum to 1 make no sample small.
        """
        if self.prior is None:
            return self
        n = xp.maximum(self.weights.sum(axis=-1), (self.weights > 0).sum(axis=-1))
        is_free = ~self.box.fixed
        is_small = (n <= _SMALL * is_free.sum(axis=-1)) & is_free[..., self.layout.map].any(axis=-1)
        if on_host([is_small]):
            return self if is_small else self.replace(prior=None)
        gamma, delta = jax.tree.map(lambda power: power * is_small, self.prior[:2])
        return self.replace(prior=self.prior._replace(gamma=gamma, delta=delta))

    def likelihood(self, solves_shapes: bool = True) -> Likelihood:
        """If it ``solves_shapes``, α and β are profiled out where they can be."""
        if solves_shapes and (exact := self.observed.as_exact()) is not None:
            return ProfiledLikelihood.of(self.family, exact, self.weights, self.box, self.prior)
        return OneLawLikelihood.of(self.family, self.observed, self.weights, self.box, self.prior)

    def terms(self, parameters: Floats, stiffness: float) -> RowTerms:
        return penalised_terms(self.family.law(*parameters), self.observed, stiffness)

    def log_likelihood_and_objective(
        self, parameters: Floats, stiffness: float
    ) -> tuple[Floats, Floats]:
        """As plain sums that JAX can differentiate in the data too."""
        terms = self.replace(observed=self.observed.smooth()).terms(parameters, stiffness)
        objective = xp.sum(self.weights * terms.value)
        if self.prior is not None:
            map_ = parameters[self.layout.map]
            objective += self.prior.derivatives(map_, self.map_box.fixed).logs.sum()
        return xp.sum(self.weights * terms.log_likelihood), objective


AnyProblem = TypeVar("AnyProblem", bound=Problem)
