"""The data that a batch of fits, or a fit in a table, keeps for its intervals."""

from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbeta.fitting.likelihoods.observed import Observed
from jaxbeta.fitting.likelihoods.observed.exact import Exact
from jaxbeta.fitting.likelihoods.observed.intervals import Intervals
from jaxbeta.fitting.likelihoods.prior import NamedPrior, named
from jaxbeta.fitting.likelihoods.problem import Problem
from jaxbeta.fitting.padding import tallied
from jaxbeta.fitting.search.estimate import Status
from jaxbeta.runtime.arrays import Floats, Integers, is_traced
from jaxbeta.runtime.float64 import from_halves, halved
from jaxbeta.runtime.host import host_scope


class Kept(NamedTuple):
    """Its arrays are leaves of the fit, and lead with any batch axes."""

    problem: Problem
    # Observations that float32 does not hold: the two halves of each float64, as integers.
    digits: Observed | None = None

    def with_digits(self) -> "Kept":
        return self._replace(digits=halved(self.problem.observed))

    def widened(self) -> Problem:
        """With all its digits. JAX must be in float64."""
        if self.digits is None:
            return self.problem
        return self.problem.replace(observed=from_halves(self.digits))

    def as_intervals(self, with_digits: bool) -> "Kept":
        """Exact values as intervals of no width, to be kept beside rows that are rounded."""
        with jax.enable_x64(with_digits or jax.enable_x64.value):
            x, rest = (each.astype(float) for each in self.widened().observed.columns)
            x = jnp.where(x < rest, x, 1 - rest)
            wide = Kept(self.problem.replace(observed=Intervals(x, x)))
            x = x.astype(self.problem.weights.dtype)
            digits = wide.with_digits().digits if with_digits else None
        return Kept(self.problem.replace(observed=Intervals(x, x)), digits)

    @host_scope()
    def as_single(self, is_exact: bool = False) -> Problem:
        """One data set's problem, as ``fit`` would have it: ``is_exact`` if it had no grid."""
        problem = jax.tree.map(lambda leaf: np.asarray(leaf, float), self.widened())
        used = problem.take(problem.weights > 0)
        if is_exact:
            used = used.replace(observed=Exact(x := used.observed.span().lower, 1 - x))
        observed, weights = tallied(used.observed, used.weights)
        prior = problem.prior if named(problem.prior) else None
        return problem.replace(observed=observed, weights=weights, prior=prior)

    def prior(self, status: Integers | int, is_auto: bool) -> NamedPrior | Literal["auto"]:
        """The one that the valid rows share, or "auto"."""
        prior, rank = self.problem.prior, np.ndim(status)
        if prior is None or not prior.is_built_in:
            return named(jax.tree.map(lambda leaf: _first(leaf, rank), prior))
        powers = jax.tree.leaves(prior.gamma)[0]
        if is_traced(powers) or not getattr(powers, "is_fully_addressable", True):
            return "auto" if is_auto else "weak"
        is_weak, is_valid = np.asarray(powers) > 0, np.asarray(status) != Status.INVALID_DATA
        if is_weak.all(where=is_valid):
            return "weak"
        return "auto" if is_weak.any(where=is_valid) else None


def _first(leaf: Floats, rank: int) -> Floats:
    """The entry of any one row, from this process, since all rows were given the same."""
    if isinstance(leaf, Array) and not is_traced(leaf):
        leaf = np.asarray(leaf.addressable_data(0))
    return leaf[(0,) * rank] if rank and leaf.size else leaf
