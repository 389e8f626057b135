"""The settings under which Python drives small kernels, whatever the caller's program has set."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

import jax
import numpy as np
from jax.sharding import AbstractMesh, Mesh


@contextmanager
def host_scope() -> Iterator[None]:
    """The scope of all eager work: at once, in float64, and on one device.

    Nothing traced may enter it. NaN and infinity have meanings within it, and are no cause
    for alarm.
    """
    with (
        jax.core.eval_context(),
        _without_mesh(),
        jax.default_device(jax.default_device.value or _local_cpu()),
        jax.enable_x64(True),
        jax.debug_nans(False),
        jax.debug_infs(False),
        np.errstate(all="ignore"),
    ):
        yield


def _local_cpu() -> jax.Device | None:
    """Thousands of small calls in float64 would be slow on a GPU, and would fail on a TPU."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS has left it out
        return None


def _without_mesh() -> AbstractContextManager[object]:
    """Under a mesh, every kernel would run on all of its devices."""
    if jax.sharding.get_abstract_mesh().empty:
        return nullcontext()
    try:
        return jax.set_mesh(Mesh(np.empty((), object), ()))
    except ValueError:  # within named axes, JAX lets only the types be cleared
        return jax.sharding.use_abstract_mesh(AbstractMesh((), ()))
