"""Counts that are too large for JAX's float32 or int32."""

import jax
import numpy as np

from jaxbeta.distributions.base import Parameter
from jaxbeta.distributions.wrapper import Wrapper
from jaxbeta.runtime.precision import Digits


class OfCounts(Wrapper):
    """A wrapper whose parameters are counts. If one is large, it also holds them as ``Digits``."""

    pytree_data_fields = ("base_dist", "_digits")
    _digits: tuple[Digits, ...] | None = None

    def _keep_digits(self) -> None:
        counts = self.get_args()
        if any(map(Digits.are_needed, counts.values())):
            self._digits = tuple(map(Digits.of, counts.values()))
            self.__dict__.update(jax.tree.map(_without_overflow, counts))

    def __getstate__(self) -> dict[str, object]:
        state = dict(vars(self))
        if digits := state.pop("_digits", None):
            for name, of_count in zip(self.arg_constraints, digits, strict=True):
                dtype = np.int64 if np.all(np.asarray(of_count.low) % 1 == 0) else np.float64
                state[name] = Digits(*(np.asarray(digit, dtype) for digit in of_count)).value
        return state

    def __setstate__(self, state: dict[str, object]) -> None:
        super().__setstate__(state)
        self._keep_digits()


def _without_overflow(count: Parameter) -> Parameter:
    """``jit`` would wrap an integer round, and only rounds a float."""
    overflows = Digits.are_needed(count) and np.any(count > np.iinfo(np.int32).max)
    return 1.0 * count if overflows else count
