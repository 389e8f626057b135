"""The record of a fitted model, of which everything in this folder is a function."""

import dataclasses
from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple, TypeVar, cast

import numpy as np
from jax import Array

from jaxbeta.distributions.families import CLASSES
from jaxbeta.fitting.binomial_limit import binomial_rows, settled
from jaxbeta.fitting.eager import solve
from jaxbeta.fitting.inference.criteria import Criteria
from jaxbeta.fitting.inference.laws import FittedLaws
from jaxbeta.fitting.inference.significance import Reference
from jaxbeta.fitting.inputs.observations import MASSES, DataScale
from jaxbeta.fitting.likelihoods.parameters import UNIT, Parameters
from jaxbeta.fitting.likelihoods.problem import Problem
from jaxbeta.fitting.search.estimate import Estimate, Status
from jaxbeta.fitting.search.layout import Block, Layout
from jaxbeta.law import Family
from jaxbeta.runtime.arrays import Floats, xp
from jaxbeta.runtime.host import host_scope


@dataclasses.dataclass(frozen=True, eq=False)
class FittedModel(Criteria[float, Status, bool]):
    """One ``Fit``, with its data. A regression extends it."""

    parameters: Parameters
    params: dict[str, float]
    stderr: dict[str, float]
    cov: np.ndarray
    log_likelihood: float
    n: float
    status: Status
    fixed: tuple[str, ...]
    scale: DataScale
    problem_if_kept: Problem | None  # a row of a batch has none
    newton_took_over: bool
    # Whether intervals and tests allow for a finite sample, as they do unless prior=None.
    is_corrected: bool

    @property
    def family(self) -> Family:
        return self.parameters.family

    @property
    def n_parameters(self) -> int:
        return len(self.parameters.places) - len(self.fixed) + self.scale.mass_parameters

    @property
    def has_data(self) -> bool:
        return self.problem_if_kept is not None

    @property
    def problem(self) -> Problem:
        assert self.problem_if_kept is not None
        return self.problem_if_kept

    @cached_property
    def searched(self) -> Problem:
        """The problem as the search saw it: without any rows on a constant mass."""
        return self.problem

    @cached_property
    def binomial_rows(self) -> np.ndarray:
        """Which searched rows are counts at the binomial limit; one False if none can be."""
        if not self.has_data or self.status != Status.BOUNDARY:
            return np.zeros(1, bool)
        return binomial_rows(self.searched, self.vector)

    @property
    def has_supremum(self) -> bool:
        """Whether its log-likelihood is the highest, as a likelihood ratio or a profile needs."""
        return self.converged

    @property
    def layout(self) -> Layout:
        return self.parameters.layout

    @cached_property
    def vector(self) -> np.ndarray:
        return self.parameters.vector(self.params)

    @cached_property
    def names_by_block(self) -> dict[Block, list[str]]:
        return self.parameters.names | ({"masses": list(MASSES)} if self.scale.masses else {})

    @cached_property
    def names(self) -> list[str]:
        return [name for names in self.names_by_block.values() for name in names]

    @property
    def masses(self) -> tuple[float, float] | None:
        """The chances of 0 and 1, if they are constants."""
        return self.scale.masses and (self.params["zero"], self.params["one"])

    @cached_property
    def reference(self) -> Reference:
        return Reference()

    @property
    def laws(self) -> FittedLaws:
        """On the data's own scale."""
        return FittedLaws.of(self.family, self.params, self.scale)

    @cached_property
    def unit_laws(self) -> FittedLaws:
        """Those of ``searched``: on the unit scale, and without any constant masses."""
        return self.laws.on_scale((0, 1), None)

    # What profiles, bootstraps and cross-validation need, to fit the model again.

    def solve(self, problem: Problem, start: Floats | None) -> Estimate:
        return solve(problem, start=start)

    def settled(self, problem: Problem, searched: Estimate) -> Estimate:
        return settled(problem, searched)

    def resampled(self, generator: np.random.Generator) -> tuple[Problem, np.ndarray]:
        """A new set of weights for ``searched``, and the shares that then fall on any masses."""
        weights, total = np.r_[self.scale.masses or (0, 0), self.searched.weights], round(self.n)
        counts = generator.multinomial(total, weights / weights.sum()).astype(float)
        at_ends, between = np.split(counts, [len(MASSES)])
        return self.searched.replace(weights=between), at_ends / total

    def laws_to_simulate(self, generator: np.random.Generator) -> FittedLaws:
        return self.unit_laws


def initial_values(model: FittedModel, sites: Mapping[str, str]) -> dict[str, float]:
    """The estimates, just inside any edge, and what follows from them. ``sites`` renames them."""
    values = {
        name: min(max(value, 0.01), 0.99) if model.parameters.range(name) == UNIT else value
        for name, value in model.params.items()
    }
    with host_scope():
        unit = CLASSES[model.family.name](*(values[name] for name in model.family.parameters))
        values |= {"mean": float(unit.mean), "concentration": values["alpha"] + values["beta"]}
    if unknown := sorted(set(sites) - set(values)):
        raise ValueError(f"This fit has no {', '.join(unknown)}. It can set {', '.join(values)}.")
    return {sites.get(name, name): value for name, value in values.items()}


Values = TypeVar("Values", np.ndarray, Array)
AnyModel = TypeVar("AnyModel", bound=FittedModel)


class Reported(NamedTuple):
    """On the data's own scale, with any constant masses."""

    params: dict[str, float]
    cov: np.ndarray
    log_likelihood: float
    n: float
    status: Status

    @classmethod
    def of(
        cls, estimate: Estimate, parameters: Parameters, scale: DataScale, searched: float
    ) -> "Reported":
        """``searched`` is the total weight of the rows that are not on a constant mass."""
        params, order = parameters.named(estimate.parameters), parameters.order
        cov = np.asarray(estimate.reported_covariance())[np.ix_(order, order)]
        log_likelihood = float(estimate.log_likelihood) + scale.constant
        n = searched + sum(scale.masses or ())
        if scale.masses:
            shares, cov, of_masses = with_point_masses(cov, np.array([*scale.masses, searched]))
            params |= zip(MASSES, shares.tolist(), strict=True)
            log_likelihood += float(of_masses)
        return cls(params, cov, log_likelihood, whole_if_possible(n), Status(int(estimate.status)))


def with_point_masses(cov: Values, counts: Values) -> tuple[Values, Values, Values]:
    """The likelihood splits into a trinomial part and the rest.

    From the weights at 0, at 1 and between, on a last axis: the two masses, the covariance with
    theirs, and their log-likelihood.
    """
    size, n = cov.shape[-1], counts.sum(axis=-1, keepdims=True)
    shares, batch = (counts / n)[..., :2], [(0, 0)] * (cov.ndim - 2)
    own = shares[..., None] * (np.eye(2, dtype=cov.dtype) - shares[..., None, :]) / n[..., None]
    both = xp.pad(cov, batch + [(0, 2)] * 2) + xp.pad(own, batch + [(size, 0)] * 2)
    known = xp.diagonal(both, 0, -2, -1) > 0
    both = xp.where(known[..., None] & known[..., None, :], both, np.nan)
    log_likelihood = xp.sum(counts * xp.log(xp.where(counts > 0, counts / n, 1)), axis=-1)
    return cast(tuple[Values, Values, Values], (shares, both, log_likelihood))


def whole_if_possible(n: float) -> float:
    return int(n) if float(n).is_integer() else n


def standard_errors(names: list[str], cov: np.ndarray) -> dict[str, float]:
    return dict(zip(names, np.sqrt(np.diag(cov)).tolist(), strict=True))
