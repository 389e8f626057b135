"""From the end of a search to the figures that a result reports."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from jaxbeta.fitting.inputs.scale import MASSES, DataScale
from jaxbeta.fitting.likelihoods.parameters import Parameters
from jaxbeta.fitting.search.estimate import Estimate
from jaxbeta.fitting.search.status import Status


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
            # The likelihood splits into a trinomial part and the rest.
            counts, shares = np.array([*scale.masses, searched]), np.divide(scale.masses, n)
            params |= zip(MASSES, shares.tolist(), strict=True)
            cov = linalg.block_diag(cov, (np.diag(shares) - np.outer(shares, shares)) / n)
            known = np.diag(cov) > 0
            cov = np.where(known[:, None] & known, cov, np.nan)
            log_likelihood += float(special.xlogy(counts, counts / n).sum())
        return cls(params, cov, log_likelihood, whole_if_possible(n), Status(int(estimate.status)))


def whole_if_possible(n: float) -> float:
    return int(n) if float(n).is_integer() else n


def standard_errors(names: list[str], cov: np.ndarray) -> dict[str, float]:
    return dict(zip(names, np.sqrt(np.diag(cov)).tolist(), strict=True))
