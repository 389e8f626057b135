"""The result of ``regress_batch``."""

import dataclasses
from collections.abc import Iterable
from functools import wraps
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbeta.fitting.indexing import Indexed
from jaxbeta.fitting.inference.significance import Reference
from jaxbeta.fitting.inputs.frames import one_thread_at_a_time
from jaxbeta.fitting.inputs.labels import Labels
from jaxbeta.fitting.inputs.rows import Fault, Tally
from jaxbeta.fitting.likelihoods.observed.counts import Counts
from jaxbeta.fitting.likelihoods.observed.exact import Exact
from jaxbeta.fitting.report.data_frames import batch_frame, estimates_frame
from jaxbeta.fitting.report.plots import Panels
from jaxbeta.fitting.search.estimate import Status, is_converged
from jaxbeta.regression.batch import report, testing
from jaxbeta.regression.batch.design import Design
from jaxbeta.regression.batch.discoveries import BatchTest, q_values
from jaxbeta.regression.batch.estimates import RowFits
from jaxbeta.regression.batch.prior import ConcentrationPrior
from jaxbeta.regression.batch.rows import Model, Responses
from jaxbeta.regression.model.links import LinkName
from jaxbeta.runtime.arrays import Flags
from jaxbeta.runtime.float64 import from_halves, halved, in_float64_unless_traced
from jaxbeta.runtime.sharding import any_sharding
from jaxbeta.runtime.tracing import Function, broadcasting, jit, jit_with_static

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame, Index

_Tests: TypeAlias = tuple[Array, Array, Array, Array]  # the first fields of a ``BatchTest``
_INVERSE_DF = np.linspace(1e-6, 2**0.5, 4096) ** 2


def _allowing_nan(method: Function) -> Function:
    """A row that was not fitted holds NaN, which is no fault to be debugged."""

    @wraps(method)
    def wrapped(*args: object, **kwargs: object) -> object:
        with jax.debug_nans(False):
            return method(*args, **kwargs)

    return cast(Function, wrapped)


class Source(NamedTuple):
    """What all the rows share. It is static in a pytree."""

    model: Model
    design: Design
    labels: Labels | None


class KeptResponses(NamedTuple):
    """The data, which a test fits again."""

    rows: Responses
    # If they were fitted in float64 while JAX was not: the two halves of each, as integers.
    digits: Counts | Exact | None = None

    @classmethod
    def with_digits(cls, rows: Responses) -> "KeptResponses":
        return cls(rows, halved(rows.observed))

    def whole(self) -> Responses:
        """With all the digits that its weights' type can hold."""
        if self.digits is None or self.rows.weights.dtype != np.float64:
            return self.rows
        return self.rows._replace(observed=from_halves(self.digits))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class BatchRegression(Indexed["BatchRegression"]):
    """One design fitted to many rows, and a pytree. It has a length, and can be indexed by row.

    Attributes:
        params: each coefficient's estimates, by name. One is NaN if its row's data leave it open.
        stderr: their standard errors. One is infinite if the likelihood has no finite maximum in
            its coefficient, as when a group is all zeros; the estimate is where the search ended.
        concentration: each row's α + β, drawn towards the prior.
        mean: each row's average rate, on the unit scale, at which the prior is read.
        log_likelihood: at those estimates, on the data's own scale.
        n: the total weight of the samples used.
        status: codes of ``Status``. ``BOUNDARY`` marks the rows with such coefficients as above.
        prior: that of the concentration, which can be given to ``regress_batch`` for new rows.
    """

    params: dict[str, Array]
    stderr: dict[str, Array]
    concentration: Array
    mean: Array
    log_likelihood: Array
    n: Array
    status: Array
    prior: ConcentrationPrior  # the only field without the batch axes
    _own_concentration: Array  # without the prior
    _df: Array  # of Student's t, for an estimate over its standard error
    _tally: Tally
    _kept: KeptResponses
    _source: Source = dataclasses.field(metadata={"static": True})

    def __post_init__(self) -> None:
        # JAX sorts the keys of a dict that passes through it.
        for name in ("params", "stderr"):
            if isinstance(values := getattr(self, name), dict):
                object.__setattr__(self, name, {n: values[n] for n in self._source.design.names})

    @property
    def formula(self) -> str:
        return self._source.design.formula

    @property
    def family(self) -> str:
        return self._source.model.family.name

    @property
    def link(self) -> LinkName:
        return self._source.model.link

    @property
    def converged(self) -> Array:
        return jnp.asarray(is_converged(self.status))

    @property
    def n_omitted(self) -> Array:
        """How many cells ``nan_policy="omit"`` and ``boundary="drop"`` left out of each row."""
        return jnp.asarray(self._tally.omitted, np.int32)

    @broadcasting
    @_allowing_nan
    def confint(self, level: float = 0.95) -> dict[str, tuple[Array, Array]]:
        """A Wald interval (low, high) for each coefficient, which allows for the doubt in α + β."""
        reach = _student_reach(self._df, np.log(Reference(1 / _INVERSE_DF).reach(level)))
        return {
            name: (estimate - reach * self.stderr[name], estimate + reach * self.stderr[name])
            for name, estimate in self.params.items()
        }

    @broadcasting
    @_allowing_nan
    def test(self, *names: str | Iterable[str]) -> BatchTest:
        """In each row, the likelihood-ratio test that these terms or coefficients are all 0.

        To test that groups differ, keep the formula's intercept.
        """
        with one_thread_at_a_time():
            tested = self._source.design.meant_by(names)
        if self._has_several_priors:
            return jax.vmap(lambda fits: fits.test(tested))(self)

        def work(kept: KeptResponses, prior: ConcentrationPrior, converged: Flags | bool) -> _Tests:
            return _tests(self._source, tested, kept.whole(), prior, converged)

        figures = in_float64_unless_traced(work, self._kept, self.prior, is_converged(self.status))
        estimates = {name: self.params[name] for name in tested}
        labels = self._source.labels
        return BatchTest(*figures, self.status, estimates, self._tally, tested, labels)

    def to_pandas(self, level: float = 0.95) -> "DataFrame":
        """For each row: every estimate with its stderr, low and high; and the row's other figures.

        One row, taken by an index, gives a row for each coefficient, as a ``Regression`` does.
        """
        ends = self.confint(level)
        if not np.ndim(self.status):
            row = jax.tree.map(float, (self.params, self.stderr))
            return estimates_frame({name: row[0][name] for name in self.params}, row[1], ends)
        by_coefficient = {
            name: {
                "": estimate,
                "_stderr": self.stderr[name],
                "_low": ends[name][0],
                "_high": ends[name][1],
            }
            for name, estimate in self.params.items()
        }
        others = "concentration", "mean", "log_likelihood", "n", "n_omitted", "status"
        columns = report.columns(by_coefficient, {name: getattr(self, name) for name in others})
        return batch_frame(columns, self._source.labels, self._tally)

    def summary(self) -> str:
        """How the estimates vary across the rows, the prior, and why any row was not fitted."""
        kind = "Beta-binomial" if self._kept.rows.observed.has_noise else "Beta"
        heading = report.heading(kind, self._source.design, self.link)
        if not np.ndim(self.status):
            return report.of_row(heading, self._figures, self._tally)
        prior = None if self._has_several_priors else self.prior
        return report.of_batch(heading, self._figures, self._tally, prior)

    def __repr__(self) -> str:
        try:
            return self.summary()
        except (TypeError, ValueError, AttributeError):  # traced, or its leaves are not numbers
            return f"BatchRegression(formula={self.formula!r}, params={self.params!r})"

    def plot(self, ax: Panels = None) -> "Figure":
        """Each row's concentration against its mean, alone and under the prior, with its trend."""
        if self._has_several_priors:
            raise ValueError(
                "Each batch of a vmap has a prior of its own. Plot one: fits[0].plot()."
            )
        return report.plot_concentrations(self._figures, self.prior, ax)

    @_allowing_nan
    def __getitem__(self, index: object) -> "BatchRegression":
        if self._has_several_priors:
            if isinstance(index, tuple):
                raise IndexError("Index the axes of a vmap one at a time, as in fits[0][3].")
            return jax.tree.map(lambda leaf: leaf[index], self)
        rows = Indexed.__getitem__(dataclasses.replace(self, prior=None), index)  # type: ignore[arg-type]
        return dataclasses.replace(rows, prior=self.prior)

    @property
    def _has_several_priors(self) -> bool:
        return np.ndim(self.prior.knots) > 1

    @property
    def _row_labels(self) -> "Index | None":
        return self._tally.labels_among(self._source.labels)

    @property
    def _figures(self) -> report.Figures:
        concentrations = self.concentration, self._own_concentration
        return report.Figures(self.params, self.stderr, *concentrations, self.mean, self.status)


@jit_with_static(0)
def fields_of(
    names: tuple[str, ...], fits: RowFits, basis: Array, tally: Tally
) -> dict[str, object]:
    """Those of a ``BatchRegression`` that the fits give. The basis is that of their ``Design``."""
    params, stderr = fits.combined(basis)
    stderr = jnp.where(is_converged(fits.status)[..., None], stderr, jnp.nan)
    is_refused = tally.is_valid & (fits.status == int(Status.INVALID_DATA))
    return {
        "params": dict(zip(names, jnp.unstack(params, axis=-1), strict=True)),
        "stderr": dict(zip(names, jnp.unstack(stderr, axis=-1), strict=True)),
        "concentration": fits.concentration,
        "mean": fits.mean,
        "log_likelihood": fits.log_likelihood + tally.constant,
        "n": tally.n,
        "status": fits.status,
        "_own_concentration": fits.own_concentration,
        "_df": fits.df,
        "_tally": tally.with_fault(Fault.TOO_LITTLE, is_refused),
    }


def _tests(
    source: Source,
    tested: tuple[str, ...],
    rows: Responses,
    prior: ConcentrationPrior,
    converged: Flags | bool,
) -> _Tests:
    dtype = jax.dtypes.canonicalize_dtype(rows.weights.dtype)
    shared = source.design.centred, prior, source.design.contrast(tested)
    design, prior, contrast = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), shared)
    statistic, df, p_value = testing.test_rows(source.model, design, prior, rows, contrast)
    statistic, p_value = (jnp.where(converged, each, jnp.nan) for each in (statistic, p_value))
    return statistic, df, p_value, q_values(p_value)


@any_sharding
@jit
def _student_reach(df: Array, logs: np.ndarray) -> Array:
    """A quantile of Student's t, from its logarithms at ``_INVERSE_DF``, where they are smooth."""
    return jnp.exp(jnp.interp(1 / df, _INVERSE_DF.astype(df.dtype), logs.astype(df.dtype)))
