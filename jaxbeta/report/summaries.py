"""What fits and regressions report in the same way."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jax import Array
from numpy.typing import ArrayLike
from scipy import special

from jaxbeta.execution.binomial_limit import binomial_rows
from jaxbeta.inputs.frames import one_thread_at_a_time
from jaxbeta.inputs.scale import Scale
from jaxbeta.law import IDENTITY, PARAMETERS
from jaxbeta.messages import Text, counted, require
from jaxbeta.numerics.arrays import is_traced, xp
from jaxbeta.search.status import Status, is_converged

if TYPE_CHECKING:
    from pandas import DataFrame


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

    def _headline(self, title: str, scale: Scale) -> str:
        criteria = (
            f"log-likelihood {self.log_likelihood:.3f}   AIC {self.aic:.2f}   BIC {self.bic:.2f}"
        )
        return f"{headline(title + ' to', self.n, scale)}\n{criteria}"


def headline(opening: str, n: Any, scale: Scale) -> str:
    text = f"{opening} {counted(float(n), 'observation')}"
    if scale.bounds != (0, 1):
        text += " on [{:g}, {:g}]".format(*scale.bounds)
    return text + (f" ({counted(scale.omitted, 'value')} left out)" if scale.omitted else "")


def batch_summary(label: str, status: np.ndarray | Array) -> str:
    codes = _in_this_process(status)
    if codes.dtype.kind not in "iuf":
        raise TypeError(f"A summary needs status codes, not {status!r}.")
    title = counted(np.size(status), label)
    if codes.size < np.size(status):
        title += f", {codes.size} in this process"
    counts = [f"{count} {member}" for member in Status if (count := np.sum(codes == member))]
    return Text(f"{title}: {', '.join(counts)}" if counts else title)


def _in_this_process(values: np.ndarray | Array) -> np.ndarray:
    """To fetch the rest would hang a program in which only one process prints."""
    if not isinstance(values, Array) or is_traced(values) or values.is_fully_addressable:
        return np.asarray(values)
    distinct = {str(shard.index): shard.data for shard in values.addressable_shards}
    return np.concatenate([np.asarray(part).ravel() for part in distinct.values()])


@one_thread_at_a_time()
def as_frame(names: list[str], *columns: ArrayLike) -> "DataFrame":
    titles = ("estimate", "stderr", "low", "high", "p_value")
    return require("pandas", "formula").DataFrame(dict(zip(titles, columns, strict=True)), names)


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
