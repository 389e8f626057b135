"""The plain beta's posterior along s = log(α + β), and coordinates in which it runs straight.

The data may pin z = log(α / β) a million times more tightly at one s than at another, and there may
be peaks at several. So the best z is found at every s, and z is measured from there in deviations.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import interpolate, special

from jaxbeta.bayes.given_prior import Given
from jaxbeta.bayes.prior import ShapePrior
from jaxbeta.bayes.quadrature.shapes import rough_ridge
from jaxbeta.bayes.sampling.many_laws import LAWS_AT_ONCE, log_likelihoods
from jaxbeta.fitting.likelihoods.problem import Problem
from jaxbeta.law import FAMILIES, IDENTITY
from jaxbeta.numerics.peaks import Peaks
from jaxbeta.numerics.proposal import Proposal
from jaxbeta.runtime.arrays import Floats
from jaxbeta.runtime.chunks import KERNEL_SIZE, at_fixed_size
from jaxbeta.runtime.tracing import jit
from jaxbeta.special import limits

# Past these values of s, the probabilities of rows lose their digits.
REACH = np.log(limits.INTEGRALS.float64)
_SCAN, _STEP = np.linspace(REACH[0] / 2, REACH[1] - 0.1, LAWS_AT_ONCE // 3, retstep=True)
# A chart folds all greater s into the stretch from here to the end of the reach. It may if these
# shapes, which lie there, or their mirror image, give the data a probability that is nearly 1.
_FOLD, _IN_FOLD, _NEARLY_ONE = 30.0, (30.0, 1e14), 0.97
ANY_CONCENTRATION = Given(np.array(0.0), np.array(100.0))

_log_prior = jit(lambda prior, at: ShapePrior.log_density(prior, *at))


class Chart(NamedTuple):
    """From z and s to plain betas.

    Data that are all at one end, such as no successes, set no lower limit to the rate. Much of the
    posterior may then be out of reach. Every law there gives the data a probability of 1, so the
    chart folds those onto laws within reach that do so too, and that have the same κ.
    """

    prior: ShapePrior
    folds: bool

    @classmethod
    def of(cls, plain: Problem, prior: ShapePrior) -> "Chart":
        at_ends = np.array([[*_IN_FOLD, *IDENTITY], [*_IN_FOLD[::-1], *IDENTITY]])
        is_certain = np.abs(log_likelihoods(plain, at_ends)) < -np.log(_NEARLY_ONE)
        return cls(prior, bool(is_certain.any()))

    def laws_at(self, z: np.ndarray, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rows (α, β, γ, δ), and the prior's log-density. Those out of reach have none."""
        is_inside = (s > REACH[0]) & (s < REACH[1]) & (np.abs(z) < 300)
        z, s = np.where(is_inside, [z, s], 0)
        shapes = np.exp(s) * special.expit([z, -z])
        if self.folds:
            shapes = np.maximum(shapes, 2 * np.exp(REACH[0]))
        length = REACH[1] - _FOLD
        t = self.folds * np.clip((s - _FOLD) / length, 0, None)
        further, rate = 4 * length * t**3 / (1 - t), 1 + 4 * t * t * (3 - 2 * t) / (1 - t) ** 2
        is_inside &= further < 300
        z = z + np.sign(z) * np.minimum(further, 300)
        at = *special.expit([z, -z]), s + further
        logs = at_fixed_size(partial(_log_prior, self.prior), at, KERNEL_SIZE) + np.log(rate)
        laws = np.column_stack([*shapes, np.tile(IDENTITY, (len(z), 1))])
        return laws, np.where(is_inside, logs, -np.inf)


class PlainRidge(NamedTuple):
    """Its points are rows (u, s), where u counts deviations from the best z."""

    chart: Chart
    curve: interpolate.CubicSpline  # that z, and the log of the deviation
    peaks: Peaks  # a row of them, or two, with a column for each s
    s: np.ndarray
    steps: np.ndarray  # the length of s that each stands for
    log_masses: np.ndarray  # of the peaks, by Laplace's method
    is_cut_off: bool  # whether there may be another peak past the end of the scan
    beyond: float  # roughly, the share of the posterior that trails off past either end

    @classmethod
    def of(cls, problem: Problem, prior: ShapePrior) -> "PlainRidge":
        plain = problem.replace(family=FAMILIES["beta"])
        chart, (s, steps) = Chart.of(plain, prior), _scan_for(prior.concentration)
        peaks, log_likelihood = _peaks_along(s, plain, chart)
        log_priors = np.array([chart.laws_at(z, s)[1] for z in peaks.places])
        log_densities = _or_none(log_likelihood + log_priors + np.log(peaks.deviations))
        log_masses = log_densities + np.log(steps / _STEP)
        if not np.isfinite(log_masses).any():
            raise ValueError(
                "The prior allows no law under which float64 can give the probabilities of these "
                "data. That needs α and β between 1e-12 and 1e15."
            )
        in_scan = np.arange(len(_SCAN))
        best = _or_none(peaks.heights + np.log(peaks.deviations)).argmax(axis=0)[in_scan], in_scan
        ridge = peaks.places[best], np.log(peaks.deviations[best])
        # No probability exceeds 1, so there is no more mass beyond than the prior has.
        rise, last = np.diff(log_likelihood[best])[-1], log_priors[best][-1]
        is_cut_off = bool(rise > 0.1 and last > log_masses.max() - 20)
        shares = len(log_masses) * np.exp(log_densities[best] - special.logsumexp(log_masses))
        ratios = np.fmin(shares[[0, -1]] / shares[[1, -2]], 0.95)  # of a geometric series
        beyond = shares[[0, -1]] @ (ratios ** np.array([len(_SCAN) // 4, 1]) / (1 - ratios))
        curve = interpolate.CubicSpline(_SCAN, ridge, axis=1)
        return cls(chart, curve, peaks, s, steps, log_masses, is_cut_off, float(beyond))

    def at(self, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The best z, and its deviation."""
        z, log_deviation = self.curve(np.clip(s, _SCAN[0], _SCAN[-1]))
        return z, np.exp(log_deviation)

    def laws_at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (u, s), (z, deviation) = points.T, self.at(points[:, 1])
        laws, logs = self.chart.laws_at(z + deviation * u, s)
        return laws, logs + np.log(deviation)

    def proposal(self) -> Proposal:
        """It follows the mass, but that each peak gets a share, since its top may not be seen."""
        logs = np.pad(self.log_masses, [(0, 0), (1, 1)], constant_values=-np.inf)
        is_peak = (self.log_masses > logs[:, :-2]) & (self.log_masses >= logs[:, 2:])
        shares = special.softmax(0.8 * self.log_masses) + 0.05 * is_peak
        shares += 0.25 * special.softmax(self.log_masses + self.s)  # for the means of α and β
        _, columns = kept = np.nonzero(shares > 1e-3)
        z, deviation = self.at(self.s[columns])
        means = np.column_stack([(self.peaks.places[kept] - z) / deviation, self.s[columns]])
        sides = np.column_stack(
            [self.peaks.deviations[kept] / deviation, 0.6 * self.steps[columns]]
        )
        return Proposal(shares[kept] / shares[kept].sum(), means, sides[:, None] * np.eye(2))


def _scan_for(given: Given | None) -> tuple[np.ndarray, np.ndarray]:
    """Values of s and their steps: the usual ones, and then more across a narrow prior."""
    steps = np.full(len(_SCAN), _STEP)
    if given is None or given.spread > _STEP:
        return _SCAN, steps
    across = given.centre + given.spread * np.arange(-5, 6)
    steps[(across[0] < _SCAN) & (across[-1] > _SCAN)] = 0
    return np.append(_SCAN, across), np.append(steps, np.full(len(across), given.spread))


def _peaks_along(s: np.ndarray, plain: Problem, chart: Chart) -> tuple[Peaks, np.ndarray]:
    """The peaks in z, and the log-likelihood at each."""
    prior, weights = chart.prior, plain.weights
    if prior.concentration:  # which moves no peak, but might drown its digits
        chart = chart._replace(prior=prior._replace(concentration=ANY_CONCENTRATION))

    def log_joint(z: Floats) -> np.ndarray:
        laws, logs = chart.laws_at(np.ravel(z), np.resize(s, z.size))
        return (logs + log_likelihoods(plain, laws)).reshape(z.shape)

    middle = np.average(np.mean(plain.observed.span(), axis=0), weights=weights)
    start = rough_ridge(special.logit(min(middle, 1 - 1e-16)), weights.sum(), s)
    z, deviations, heights = map(np.asarray, prior.peaks_in_z(log_joint, *start))
    if support := prior.support_of_z():
        z, log_rates = map(np.asarray, support.at(z))
        deviations, heights = deviations * np.exp(log_rates), heights - log_rates
    return Peaks(z, deviations, heights), heights - [chart.laws_at(row, s)[1] for row in z]


def _or_none(log_masses: Floats) -> np.ndarray:
    return np.where(np.isfinite(log_masses), log_masses, -np.inf)
