"""What a fit and a regression derive alike from their log-likelihood and status."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxbeta.execution.binomial_limit import binomial_rows
from jaxbeta.inputs.scale import DataScale
from jaxbeta.law import IDENTITY, PARAMETERS
from jaxbeta.numerics.arrays import xp
from jaxbeta.report.summaries import headline
from jaxbeta.search.status import Status, is_converged

if TYPE_CHECKING:
    pass


class Criteria:
    """What follows from a log-likelihood, a status and two counts."""

    log_likelihood: Any
    n: Any
    status: Any
    params: Any
    _names: Any  # of the problem's parameters
    _problem: Any

    @property
    def _vector(self) -> np.ndarray:
        """The estimates of those, with any that the family lacks at the identity."""
        values = dict(zip(PARAMETERS[2:], IDENTITY, strict=True)) | self.params
        return np.array([values[name] for name in self._names])

    @property
    def _binomial_rows(self) -> np.ndarray:
        """Which rows are counts that were fitted at the binomial limit."""
        if self._problem is None or self.status != Status.BOUNDARY:
            return np.zeros(1, bool)
        return binomial_rows(self._problem, self._vector)

    @property
    def n_parameters(self) -> int:
        raise NotImplementedError

    @property
    def converged(self) -> Any:
        """Whether the status is ``CONVERGED`` or ``BOUNDARY``."""
        return is_converged(self.status)

    @property
    def aic(self) -> Any:
        return 2 * self.n_parameters - 2 * self.log_likelihood

    @property
    def bic(self) -> Any:
        return self.n_parameters * xp.log(self.n) - 2 * self.log_likelihood

    def _headline(self, title: str, scale: DataScale) -> str:
        criteria = (
            f"log-likelihood {self.log_likelihood:.3f}   AIC {self.aic:.2f}   BIC {self.bic:.2f}"
        )
        return f"{headline(title + ' to', self.n, scale)}\n{criteria}"
