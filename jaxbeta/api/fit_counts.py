"""``fit_counts``: empirical Bayes for binomial counts."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxbeta.api.fit import solved
from jaxbeta.cubic import Cubic
from jaxbeta.distributions import marginal
from jaxbeta.distributions.compound import CompoundBinomial
from jaxbeta.execution.problem import Picture, Scale, empirical_quantiles, padded_length, tallied
from jaxbeta.inputs.options import checked_fixed
from jaxbeta.inputs.samples import check_enough, checked_rows, column
from jaxbeta.law import family_named
from jaxbeta.likelihoods.rowwise import IndirectLikelihood, IndirectProblem, logarithmic_box
from jaxbeta.messages import counted
from jaxbeta.results.fit import Fit

_UNITS_AT_ONCE = 2**10


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class CountLikelihood(IndirectLikelihood):
    """Rows are (successes, failures)."""

    terms_per_row = marginal.NODES

    def landmarks(self) -> tuple[Array, Array]:
        successes, failures = self.rows
        return (successes + 0.5) / (successes + failures + 1), self.weights

    def terms(self, others: Array, cubic: Cubic, rows: tuple[Array, Array]) -> tuple[Array, Array]:
        terms = marginal.log_marginal(marginal.Counts(self.law(others, cubic), *rows))
        return terms, jnp.zeros_like(terms)


@dataclasses.dataclass(frozen=True, eq=False)
class _CountProblem(IndirectProblem):
    # Every unit as given, with NaN where a count is missing.
    successes: np.ndarray
    trials: np.ndarray

    def picture(self, distribution: Any) -> Picture:
        """The raw rates, and against them those of counts simulated from the fit."""
        successes, failures = self.likelihood.rows
        used = (self.likelihood.weights > 0) & (successes + failures > 0)
        trials, weights = (successes + failures)[used], self.likelihood.weights[used]
        rates, generator = successes[used] / trials, np.random.default_rng(0)
        levels, observed = empirical_quantiles(rates, weights)
        sizes = generator.choice(trials, 20_000, p=weights / weights.sum()).astype(int)
        simulated = (
            generator.binomial(sizes, np.asarray(distribution.icdf(generator.random(len(sizes)))))
            / sizes
        )
        return Picture(rates, rates, weights, observed, np.quantile(simulated, levels))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class CountsFit(Fit):
    """A ``Fit`` whose ``distribution`` is the prior of each unit's probability."""

    @property
    def shrunken(self) -> np.ndarray:
        """Each unit's posterior mean, in the order given; NaN where a count is missing."""
        return self._for_each_unit(CompoundBinomial.posterior_mean)

    def shrunken_quantile(self, q: float) -> np.ndarray:
        """Each unit's posterior quantile, taking the fitted prior as known."""
        if not 0 <= q <= 1:
            raise ValueError(f"q must lie in [0, 1], not be {q!r}.")
        return self._for_each_unit(lambda compound, count: compound.posterior_quantile(count, q))

    def _for_each_unit(
        self, posterior: Callable[[CompoundBinomial, np.ndarray], Array]
    ) -> np.ndarray:
        problem: Any = self._problem
        count = len(problem.trials)
        size = min(padded_length(count, 64), _UNITS_AT_ONCE)
        successes, trials = (
            np.pad(a, (0, -count % size)).reshape(-1, size)
            for a in (problem.successes, problem.trials)
        )
        with jax.enable_x64(True):
            parts = [
                np.asarray(
                    posterior(CompoundBinomial(self.distribution, n, validate_args=False), k)
                )
                for k, n in zip(successes, trials, strict=True)
            ]
        return np.concatenate(parts)[:count]


def fit_counts(
    successes: Any,
    trials: Any,
    family: str = "scbeta",
    *,
    weights: Any = None,
    nan_policy: str = "raise",
    fixed: Mapping[str, float] | None = None,
    optimizer: optax.GradientTransformation | None = None,
) -> CountsFit:
    """Fit the distribution of the units' probabilities to their counts, by marginal likelihood.

    ``trials`` is a number for each unit, or one for all. The other options are those of ``fit``.
    """
    chosen = family_named(family)
    held = checked_fixed(fixed, chosen)
    successes = column(successes, "successes")
    trials = column(np.full(len(successes), trials) if np.ndim(trials) == 0 else trials, "trials")
    rows = checked_rows({"successes": successes, "trials": trials}, weights, nan_policy)
    k, n = rows.columns
    parameters = len(chosen.parameters) - len(held)
    _check_counts(k, n, parameters)
    check_enough(rows.weights[n > 0], parameters, "The data set")

    rates, informative = (k + 0.5) / (n + 1), rows.weights * (n > 0)
    mean = np.average(rates, weights=informative)
    variance = max(np.average((rates - mean) ** 2, weights=informative), 1e-6 * mean * (1 - mean))
    pairs, counts = tallied([k, n - k], rows.weights, smallest=32, growth=2)
    likelihood = CountLikelihood(chosen, tuple(pairs), counts, logarithmic_box(chosen, held))
    problem = _CountProblem(
        likelihood, Scale(omitted=rows.omitted), mean, variance, successes.copy(), trials.copy()
    )
    return solved(problem, chosen, held, optimizer, CountsFit)


def _check_counts(successes: np.ndarray, trials: np.ndarray, parameters: int) -> None:
    for name, values in (("successes", successes), ("trials", trials)):
        faults = {
            "infinite": np.isinf(values),
            "negative": values < 0,
            "fractional": values != np.floor(values),
        }
        for fault, where in faults.items():
            if where.any():
                raise ValueError(
                    f"{name} has {counted(where.sum(), fault + ' value')}, such as "
                    f"{values[where][0]:g}. Counts are whole numbers, 0 or more; to fit "
                    "proportions, use fit."
                )
    if (above := successes > trials).any():
        raise ValueError(
            f"successes exceed trials in {counted(above.sum(), 'unit')}, as in "
            f"{successes[above][0]:g} of {trials[above][0]:g}. Check the order of the two "
            "arguments."
        )
    if trials.max() < parameters:
        raise ValueError(
            f"Units of at most {counted(trials.max(), 'trial')} cannot determine {parameters} "
            "parameters. Use a smaller family, or fix some."
        )
    if np.all((successes == 0) | (successes == trials)):
        raise ValueError(
            "Every unit has no successes or no failures, so the likelihood has no maximum."
        )
