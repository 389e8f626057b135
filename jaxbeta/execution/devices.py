"""Running a batch where its data are: on the devices that hold its rows, or on a CPU's cores."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

from jaxbeta.execution.threads import across_cores
from jaxbeta.numerics.tracing import jit


def where_the_rows_are(
    function: Callable[..., Any], settings: tuple, shared: Any, x: Array, rows: tuple
) -> Any:
    """``function(*settings, shared, *rows)``. Each of ``rows`` has the batch axes of x broadcast.

    The settings are static, and ``shared`` goes whole to every device.
    """
    run = partial(_on_devices, function, settings, _batch_sharding(x, rows[0].shape), shared)
    # A standard error that does not exist is NaN, which is no fault to be debugged.
    with jax.debug_nans(False):
        return across_cores(run, *rows) if rows[0].ndim > 1 else run(*rows)


def _batch_sharding(x: Array, shape: tuple[int, ...]) -> NamedSharding | None:
    """How the batch axes are split over devices, if they are and that can be seen from here."""
    sharding = jax.typeof(x).sharding if isinstance(x, jax.core.Tracer) else x.sharding
    if not isinstance(sharding, NamedSharding) or x.shape != shape or not any(sharding.spec):
        return None
    spec = [*sharding.spec, *[None] * x.ndim][: x.ndim - 1]
    return NamedSharding(sharding.mesh, PartitionSpec(*spec))


@partial(jit, static_argnums=(0, 1, 2))
def _on_devices(
    function: Callable[..., Any],
    settings: tuple,
    sharding: NamedSharding | None,
    shared: Any,
    *rows: Any,
) -> Any:
    run = partial(function, *settings)
    if sharding is None:
        return run(shared, *rows)
    # Each device works through its own rows, and never waits for another inside a loop.
    mesh, spec = sharding.mesh, sharding.spec
    if mesh.explicit_axes:
        rows = jax.sharding.reshard(rows, sharding)
    specs = PartitionSpec(), *[spec] * len(rows)
    return jax.shard_map(run, mesh=mesh, in_specs=specs, out_specs=spec, check_vma=False)(
        shared, *rows
    )
