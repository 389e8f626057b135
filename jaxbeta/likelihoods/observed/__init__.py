"""What can be observed of a proportion, one kind in each file. A new kind is one more ``Observed``.

It then works with covariates, priors, batches, residuals and figures.
"""

from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np

from jaxbeta.law import Law
from jaxbeta.likelihoods.derivatives import Derivatives


class Observed(Protocol):
    """A named tuple of arrays, with one entry for each row."""

    def __iter__(self) -> Iterator[Any]: ...

    @property
    def cost(self) -> int:
        """The work for one row, in evaluations of the density."""

    def terms(self, law: Law) -> tuple[Any, Any]:
        """Each row's log-likelihood; and its log J if it is an exact value, or else 0."""

    def derivatives(self, law: Law, stiffness: Any) -> Derivatives:
        """Those of the terms less the wall. ``by_autodiff`` gives them in one line."""

    def span(self) -> tuple[Any, Any]:
        """Roughly where in [0, 1] each row lies, from and to. It guides starts and histograms."""

    def log_tails(self, law: Law) -> tuple[Any, Any]:
        """The log-probabilities of an outcome wholly below this one, and of one wholly above."""

    def redrawn(self, x: np.ndarray, generator: np.random.Generator) -> "Observed":
        """What would have been observed if the rows' proportions were x, which may add axes."""
