"""The result of ``fit_many``."""

from collections.abc import Hashable, Iterator, Mapping
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np

from jaxbeta.fitting.report.summaries import batch_summary
from jaxbeta.fitting.results import OneFit
from jaxbeta.law import FAMILIES
from jaxbeta.messages import require, table

if TYPE_CHECKING:
    from pandas import DataFrame

_SHOWN = 20


class FitTable(Mapping[Hashable, OneFit]):
    """A ``Fit`` for each data set, in the order given. Its attributes are columns in that order.

    Attributes:
        errors: why each data set with the status ``INVALID_DATA`` was refused.
    """

    def __init__(self, fits: dict[Hashable, OneFit], errors: dict[Hashable, str]) -> None:
        self._fits, self.errors = fits, errors
        self._first = next(iter(fits.values()))

    def __getitem__(self, key: Hashable) -> OneFit:
        return self._fits[key]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def _column(self, name: str) -> np.ndarray:
        return np.array([getattr(fit, name) for fit in self.values()])

    def _by_parameter(self, field: str) -> dict[str, np.ndarray]:
        return {
            name: np.array([getattr(fit, field)[name] for fit in self.values()])
            for name in self._first.params
        }

    @property
    def params(self) -> dict[str, np.ndarray]:
        return self._by_parameter("params")

    @property
    def stderr(self) -> dict[str, np.ndarray]:
        return self._by_parameter("stderr")

    @property
    def log_likelihood(self) -> np.ndarray:
        return self._column("log_likelihood")

    @property
    def aic(self) -> np.ndarray:
        return self._column("aic")

    @property
    def bic(self) -> np.ndarray:
        return self._column("bic")

    @property
    def n(self) -> np.ndarray:
        return self._column("n")

    @property
    def n_omitted(self) -> np.ndarray:
        return self._column("n_omitted")

    @property
    def status(self) -> np.ndarray:
        return self._column("status")

    @property
    def converged(self) -> np.ndarray:
        return self._column("converged")

    @property
    def newton_took_over(self) -> np.ndarray:
        return self._column("newton_took_over")

    def to_pandas(self) -> "DataFrame":
        """The table as a data frame, indexed by data set."""
        pandas = require("pandas", "formula")
        figures = "log_likelihood", "aic", "bic", "n", "n_omitted", "converged"
        columns = {
            **self.params,
            **{f"{name}_stderr": values for name, values in self.stderr.items()},
            **{name: self._column(name) for name in figures},
            "status": [fit.status.name for fit in self.values()],
            "error": [self.errors.get(key) for key in self],
        }
        return pandas.DataFrame(columns, index=pandas.Index(list(self)))

    def __repr__(self) -> str:
        rows = [
            (str(key), f"{fit.n:g}", *fit.params.values(), f"{fit.log_likelihood:.2f}", fit.status)
            for key, fit in islice(self.items(), _SHOWN)
        ]
        text = table(("data set", "n", *self._first.params, "log-lik", "status"), rows)
        more = f"\n... and {len(self) - _SHOWN} more" if len(self) > _SHOWN else ""
        noun = f"{FAMILIES[self._first.family].label} fit"
        return f"{batch_summary(noun, self.status, self.newton_took_over)}\n\n{text}{more}"
