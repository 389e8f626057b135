"""One memory budget for each kind of device, from which every chunk of work takes its size.

A CPU is quickest on what fits in its cache, and an accelerator on enough to hide each launch.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, overload

from jax import lax

from jaxbeta.runtime.threads import Result


class Budget(NamedTuple):
    numbers: int  # in flight, that is held in temporary arrays at once
    steps_per_test: int  # of a loop, since the host must wait for an accelerator at each test

    def chunk(self, width: int) -> int:
        """How many items to take at once, if each has about this many numbers in flight."""
        return max(1, self.numbers // width)


CPU, ACCELERATOR = Budget(2**18, 1), Budget(2**26, 4)


@overload
def budget_of(platform: str) -> Budget: ...


@overload
def budget_of(platform: None) -> None: ...


def budget_of(platform: str | None) -> Budget | None:
    """A trace has no platform until it is lowered."""
    return None if platform is None else CPU if platform == "cpu" else ACCELERATOR


def with_budget(run: Callable[[Budget], Result], need: int, known: Budget | None = None) -> Result:
    """``run`` with the budget of the platform that it is lowered for, unless that is ``known``.

    Work that ``need``s no more numbers than a CPU takes at once is traced once, for all platforms.
    """
    if known is not None or need <= CPU.numbers:
        return run(known or CPU)
    return lax.platform_dependent(cpu=partial(run, CPU), default=partial(run, ACCELERATOR))
