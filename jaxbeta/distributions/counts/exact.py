"""Counts that are too large for JAX's float32 or int32."""

import jax
import numpy as np

from jaxbeta.distributions.base import Parameter
from jaxbeta.distributions.wrapper import Wrapper
from jaxbeta.runtime.precision import are_blurred, is_wide, would_round

LARGEST_INT32 = float(np.iinfo(np.int32).max)


class OfCounts(Wrapper):
    """A wrapper whose parameters are counts, each in the type that ``jit`` would harm least."""

    def _choose_types(self) -> None:
        """``jit`` wraps an integer past int32 round, and rounds a float past 2²⁴."""
        if jax.enable_x64.value:
            return
        counts = {name: count for name, count in self.get_args().items() if is_wide(count)}
        if any(np.any(count > LARGEST_INT32) for count in counts.values()):
            self.__dict__.update({name: 1.0 * count for name, count in counts.items()})
        elif _need_integers(*counts.values()):
            self.__dict__.update(jax.tree.map(_as_integer, counts))

    def __setstate__(self, state: dict[str, object]) -> None:
        super().__setstate__(state)
        self._choose_types()


def _need_integers(*counts: Parameter) -> bool:
    """Whether float32 would round a lone count, or blur the failures of a pair."""
    is_harmed = any(map(would_round, counts)) and (len(counts) == 1 or are_blurred(*counts))
    return is_harmed and all(np.all(count == np.round(count)) for count in counts)


def _as_integer(count: Parameter) -> Parameter:
    return int(count) if isinstance(count, int | float) else count.astype(np.int64)
