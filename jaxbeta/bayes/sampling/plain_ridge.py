"""The plain beta's posterior along s = log(α + β), and coordinates in which it runs straight.

The data may pin z = log(α / β) a million times more tightly at one s than at another, and there may
be peaks at several. So the best z is found at every s, and z is measured from there in deviations.
"""

from typing import NamedTuple

import numpy as np
from scipy import interpolate, special

from jaxbeta.bayes.prior import log_shape_prior
from jaxbeta.bayes.quadrature.shapes import rough_ridge
from jaxbeta.bayes.sampling.many_laws import LAWS_AT_ONCE, log_likelihoods
from jaxbeta.fitting.likelihoods.problem import Problem
from jaxbeta.law import FAMILIES, IDENTITY
from jaxbeta.numerics.peaks import Peaks
from jaxbeta.numerics.proposal import Proposal
from jaxbeta.runtime.arrays import Floats
from jaxbeta.special import limits

# Past these values of s, the probabilities of rows lose their digits.
REACH = np.log(limits.INTEGRALS.float64)
_SCAN = np.linspace(REACH[0] / 2, REACH[1] - 0.1, LAWS_AT_ONCE // 3)


def plain_laws_at(z: np.ndarray, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows (α, β, γ, δ), and the prior's log-density. Those out of reach have none."""
    is_inside = (s > REACH[0]) & (s < REACH[1]) & (np.abs(z) < 300)
    z, s = np.where(is_inside, [z, s], 0)
    p, q = special.expit([z, -z])
    laws = np.column_stack([np.exp(s) * p, np.exp(s) * q, np.tile(IDENTITY, (len(z), 1))])
    return laws, np.where(is_inside, log_shape_prior(p, q, s), -np.inf)


class PlainRidge(NamedTuple):
    """Its points are rows (u, s), where u counts deviations from the best z."""

    curve: interpolate.CubicSpline  # that z, and the log of the deviation
    log_masses: np.ndarray  # at each s of the scan, by Laplace's method
    is_cut_off: bool  # whether there may be another peak past the end of the scan

    @classmethod
    def of(cls, problem: Problem) -> "PlainRidge":
        plain, weights = problem.replace(family=FAMILIES["beta"]), problem.weights

        def log_joint(z: Floats) -> np.ndarray:
            laws, logs = plain_laws_at(np.ravel(z), np.resize(_SCAN, z.size))
            return (logs + log_likelihoods(plain, laws)).reshape(z.shape)

        middle = np.average(np.mean(problem.observed.span(), axis=0), weights=weights)
        start = rough_ridge(special.logit(min(middle, 1 - 1e-16)), weights.sum(), _SCAN)
        with np.errstate(invalid="ignore"):
            z, deviations, heights = map(np.asarray, Peaks.of(log_joint, *start))
            log_priors = plain_laws_at(z, _SCAN)[1]
            rise = np.diff(heights - log_priors)[-1]
        log_masses = np.nan_to_num(heights + np.log(deviations), nan=-np.inf, neginf=-np.inf)
        curve = interpolate.CubicSpline(_SCAN, [z, np.log(deviations)], axis=1)
        # No probability exceeds 1, so there is no more mass beyond than the prior has.
        return cls(curve, log_masses, bool(rise > 0.1 and log_priors[-1] > log_masses.max() - 20))

    def at(self, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The best z, and its deviation."""
        z, log_deviation = self.curve(np.clip(s, _SCAN[0], _SCAN[-1]))
        return z, np.exp(log_deviation)

    def laws_at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (u, s), (z, deviation) = points.T, self.at(points[:, 1])
        laws, logs = plain_laws_at(z + deviation * u, s)
        return laws, logs + np.log(deviation)

    def proposal(self) -> Proposal:
        """It follows the mass, but that each peak gets a share, since its top may not be seen."""
        logs, step = np.pad(self.log_masses, 1, constant_values=-np.inf), _SCAN[1] - _SCAN[0]
        is_peak = (logs[1:-1] > logs[:-2]) & (logs[1:-1] >= logs[2:])
        shares = special.softmax(0.8 * self.log_masses) + 0.05 * is_peak
        shares += 0.25 * special.softmax(self.log_masses + _SCAN)  # for the means of α and β
        kept = np.flatnonzero(shares > 1e-3)
        means = np.column_stack([0 * _SCAN, _SCAN])[kept]
        roots = np.tile(np.diag([1, 0.6 * step]), (len(kept), 1, 1))
        return Proposal(shares[kept] / shares[kept].sum(), means, roots)
