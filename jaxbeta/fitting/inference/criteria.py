"""What follows from a log-likelihood and a status, for one fit or for a batch."""

from typing import TYPE_CHECKING, Generic, cast

from jax import Array

from jaxbeta.fitting.search.estimate import Status, is_converged
from jaxbeta.runtime.arrays import xp

# One result holds Python's numbers, and a batch holds arrays. A bare ``jb.Fit`` stands for either.
if TYPE_CHECKING:
    from typing_extensions import TypeVar

    Number = TypeVar("Number", bound=float | Array, default=float | Array, covariant=True)
    Code = TypeVar("Code", bound=Status | Array, default=Status | Array, covariant=True)
    Truth = TypeVar("Truth", bound=bool | Array, default=bool | Array, covariant=True)
else:  # before Python 3.13, only a type checker knows of defaults
    from typing import TypeVar

    Number, Code, Truth = TypeVar("Number"), TypeVar("Code"), TypeVar("Truth")


class Criteria(Generic[Number, Code, Truth]):
    log_likelihood: Number
    n: Number
    status: Code

    @property
    def n_parameters(self) -> int:
        raise NotImplementedError

    @property
    def converged(self) -> Truth:
        """Whether the status is ``CONVERGED`` or ``BOUNDARY``."""
        return cast(Truth, is_converged(self.status))

    @property
    def aic(self) -> Number:
        return cast(Number, 2 * self.n_parameters - 2 * self.log_likelihood)

    @property
    def bic(self) -> Number:
        return cast(Number, self.n_parameters * xp.log(self.n) - 2 * self.log_likelihood)
