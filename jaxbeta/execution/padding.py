"""A checked data set as a likelihood, with what it takes to report on the data's own scale."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import optax
from numpyro.distributions import Distribution
from scipy import linalg, special

from jaxbeta.distributions.inflated import ZeroOneInflated
from jaxbeta.distributions.rescaled import Rescaled
from jaxbeta.execution.solvers import solve
from jaxbeta.search.estimate import Estimate

MASSES = ("zero", "one")


def padded_length(length: int, smallest: int, growth: int = 4) -> int:
    """One of a few lengths, so that data sets share compiled code. Long data gain least."""
    size = smallest
    while size < min(length, 2**14):
        size *= growth
    step = max(size, 2 ** (length.bit_length() - 3))
    return -(-length // step) * step


def tallied(
    columns: list[np.ndarray], weights: np.ndarray, smallest: int, growth: int = 4
) -> tuple[list[np.ndarray], np.ndarray]:
    """The distinct rows in order, with summed weights, padded with copies that have no weight."""
    order = np.argsort(columns[0]) if len(columns) == 1 else np.lexsort(columns[::-1])
    columns = [values[order] for values in columns]
    firsts = np.flatnonzero(
        np.any([np.diff(values, prepend=np.nan) != 0 for values in columns], axis=0)
    )
    padding = padded_length(len(firsts), smallest, growth) - len(firsts)
    rows = np.append(firsts, np.zeros(padding, int))
    return [values[rows] for values in columns], np.append(
        np.add.reduceat(weights[order], firsts), np.zeros(padding)
    )


class Scale(NamedTuple):
    """How a fit inside the unit interval relates to the data as they were given."""

    bounds: tuple[float, float] = (0.0, 1.0)
    masses: tuple[float, float] | None = None  # the weight at each end, if the ends are modelled
    omitted: int = 0
    constant: float = 0.0  # in the log-likelihood

    def distribution(self, unit: Distribution, params: dict[str, Any]) -> Distribution:
        scaled = unit if self.bounds == (0, 1) else Rescaled(unit, *self.bounds)
        return (
            scaled
            if self.masses is None
            else ZeroOneInflated(scaled, params["zero"], params["one"])
        )

    def extend(
        self, params: dict[str, float], cov: np.ndarray, log_likelihood: float, inside: float
    ) -> tuple[dict[str, float], np.ndarray, float, float]:
        """Parameters, covariance, log-likelihood and n, with the point masses and the constant."""
        log_likelihood, n = log_likelihood + self.constant, inside + sum(self.masses or ())
        if self.masses is not None:
            # The likelihood splits into a trinomial part and the rest.
            counts = np.array([*self.masses, inside])
            shares = counts[:2] / n
            block = (np.diag(shares) - np.outer(shares, shares)) / n
            cov = linalg.block_diag(cov, block)
            known = np.diag(cov) > 0
            cov = np.where(known[:, None] & known, cov, np.nan)
            params = params | dict(zip(MASSES, shares.tolist(), strict=True))
            log_likelihood += float(special.xlogy(counts, counts / n).sum())
        return params, cov, log_likelihood, int(n) if float(n).is_integer() else n

    @property
    def mass_parameters(self) -> int:
        """How many masses are estimated; one that is never observed is not counted."""
        return sum(mass > 0 for mass in self.masses or ())


class Picture(NamedTuple):
    """What to draw of the data, on their own scale."""

    lower: np.ndarray  # each row's weight is spread from lower to upper
    upper: np.ndarray
    weights: np.ndarray
    observed: np.ndarray  # quantiles, for a Q-Q plot
    expected: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """Exact observations. Other kinds say here how they differ."""

    likelihood: Any
    scale: Scale

    # Whether a refit, for an interval, is cheap enough to repeat the whole search.
    refits_explore = True

    def natural(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(α, β, γ, δ) from the likelihood's own parameters, and their derivatives in those."""
        return parameters, np.ones_like(parameters)

    def internal(self, parameters: np.ndarray) -> np.ndarray:
        """The inverse of ``natural``."""
        return parameters

    def start(self) -> np.ndarray:
        return np.array([1, 1, 1 / 2, 1 / 3])

    def trimmed(self) -> Any:
        """The likelihood with less padding, for a batch, where running outweighs compiling."""
        length = padded_length(int(np.count_nonzero(self.likelihood.weights)), 128, growth=2)
        columns = {
            name: getattr(self.likelihood, name)[:length] for name in ("x", "rest", "weights")
        }
        return dataclasses.replace(self.likelihood, **columns)

    def solve(self, optimizer: optax.GradientTransformation) -> Estimate:
        return solve(self.likelihood, optimizer, self.start(), explores=True)

    def picture(self, distribution: Any) -> Picture:
        low, high = self.scale.bounds
        used = self.likelihood.weights > 0
        values, weights = (
            low + (high - low) * self.likelihood.x[used],
            self.likelihood.weights[used],
        )
        zeros, ones = self.scale.masses or (0, 0)
        levels, observed = empirical_quantiles(
            np.r_[low, values, high], np.r_[zeros, weights, ones]
        )
        return Picture(values, values, weights, observed, np.asarray(distribution.icdf(levels)))


def empirical_quantiles(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Plotting positions, at most a thousand, and the sample's quantiles there."""
    count = int(min(max(np.count_nonzero(weights), weights.sum()), 1000))
    levels = (np.arange(count) + 0.5) / count
    return levels, np.quantile(values, levels, weights=weights, method="inverted_cdf")
