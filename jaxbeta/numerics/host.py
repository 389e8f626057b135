"""The settings under which Python drives small kernels, whatever the caller's program has set."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax
import numpy as np


@contextmanager
def host_scope() -> Iterator[None]:
    """The scope of all eager work. NaN has a meaning within it, and is no cause for alarm."""
    with jax.enable_x64(True), jax.debug_nans(False), np.errstate(all="ignore"):
        yield
