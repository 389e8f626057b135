"""What fits and regressions report in the same way."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from jaxbeta.law import IDENTITY, PARAMETERS
from jaxbeta.messages import Text, counted
from jaxbeta.numerics.arrays import xp
from jaxbeta.results.scale import Scale
from jaxbeta.search.status import Status, is_converged


class Criteria:
    """What follows from a log-likelihood, a status and two counts."""

    log_likelihood: Any
    n: Any
    status: Any
    params: Any
    _names: Any  # of the problem's parameters

    @property
    def _vector(self) -> np.ndarray:
        """The estimates of those, with any that the family lacks at the identity."""
        values = dict(zip(PARAMETERS[2:], IDENTITY, strict=True)) | self.params
        return np.array([values[name] for name in self._names])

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

    def _headline(self, title: str, scale: Scale) -> str:
        text = f"{title} to {counted(float(self.n), 'observation')}"
        if scale.bounds != (0, 1):
            text += " on [{:g}, {:g}]".format(*scale.bounds)
        if scale.omitted:
            text += f" ({counted(scale.omitted, 'value')} left out)"
        criteria = f"AIC {self.aic:.2f}   BIC {self.bic:.2f}"
        return f"{text}\nlog-likelihood {self.log_likelihood:.3f}   {criteria}"


def notes(fit: Any, fixed: tuple[str, ...] = ()) -> list[str]:
    """The status, and why each missing standard error is missing."""
    status = Status(int(fit.status))

    def reason(name: str) -> str:
        if name in fixed:
            return "it is fixed"
        if not is_converged(status):
            return "the fit did not converge"
        if fit.params[name] in (0, 1) or (name in ("alpha", "beta") and fit.params[name] < 2e-6):
            return "it is on the boundary of its range"
        if name == "gamma" and fit.params.get("delta") in (0, 1):
            return "it has no effect when delta is on the boundary"
        return "the likelihood is flat in some direction"

    missing = [
        f"{name} has no standard error: {reason(name)}."
        for name, error in fit.stderr.items()
        if math.isnan(error)
    ]
    return ["\n".join([f"{status}: {status.message}", *missing])]


def batch_summary(label: str, status: np.ndarray) -> str:
    counts = [f"{count} {member}" for member in Status if (count := np.sum(status == member))]
    return Text(f"{counted(status.size, label + ' fit')}: {', '.join(counts)}")


class LikelihoodRatio(NamedTuple):
    """A χ² test of a smaller model against a larger one that contains it."""

    statistic: float
    df: int
    p_value: float

    @classmethod
    def between(cls, larger: Criteria, smaller: Criteria) -> "LikelihoodRatio":
        """The p value is NaN unless both fits converged."""
        statistic = max(2 * float(larger.log_likelihood - smaller.log_likelihood), 0.0)
        df = larger.n_parameters - smaller.n_parameters
        valid = larger.converged and smaller.converged
        return cls(statistic, df, float(special.chdtrc(df, statistic)) if valid else math.nan)
