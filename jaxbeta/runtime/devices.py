"""Running a batch where its data are: on the devices that hold its rows, or on a CPU's cores."""

import contextlib
import inspect
import math
import threading
from collections.abc import Callable, Hashable
from functools import partial
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from jaxbeta.runtime.arrays import is_traced
from jaxbeta.runtime.chunks import in_chunks
from jaxbeta.runtime.progress import working
from jaxbeta.runtime.threads import Result, usable_cores
from jaxbeta.runtime.tracing import jit_with_static
from jaxbeta.runtime.trees import flattened, unflattened

_FEWEST_ROWS = 64  # that repay a thread
_LONGEST_CHUNK = 0.5  # seconds
_compiled = jit_with_static(0, 1, 2)


class Job(NamedTuple, Generic[Result]):
    """What is done to a batch: ``function(*settings, platform, shared, *rows)``."""

    function: Callable[..., Result]
    settings: tuple[Hashable, ...]  # static
    shared: object  # a pytree that goes whole to every device
    seconds_per_row: float  # roughly, on one core
    label: str | None = "Fitting"  # of its progress bar; None if the caller has one
    is_reused: bool = True  # or else its program is dropped, since a process can hold only so many


def where_the_rows_are(
    job: Job[Result], rows: tuple[object, ...], batch: tuple[int, ...]
) -> Result:
    """Every array in ``rows``, and in the result, leads with the batch axes."""
    rows, shared = jax.tree.map(_viewed, (rows, job.shared))
    home, split = _home((rows, shared)), _batch_sharding(rows, batch)
    devices: list[jax.Device] = [] if home is None else list(home.sharding.device_set)
    platform = devices[0].platform if devices else None
    is_eager_on_one_cpu = platform == "cpu" and len(devices) == 1
    # JAX keeps a program for as long as the function that it was compiled from.
    program = _on_devices if job.is_reused else _compiled(inspect.unwrap(_on_devices))
    run = partial(program, job.function, (*job.settings, platform))
    if 0 in batch:
        return _of_no_rows(partial(run, None, shared), rows, batch)
    size = _chunk_size(math.prod(batch), job.seconds_per_row)
    # A standard error that does not exist is NaN, which is no fault to be debugged.
    with jax.debug_nans(False):
        if home is not None and is_eager_on_one_cpu and size < math.prod(batch):
            with jax.default_device(devices[0]):
                joined = _on_cores(partial(run, None, shared), rows, batch, size, job.label)
                return jax.device_put(joined, (split or devices[0]) if home.committed else None)
        if split is not None and is_traced(rows):
            # JAX refuses a mesh that the caller's vmap has claimed, and cannot be asked beforehand.
            with contextlib.suppress(ValueError):
                return run(split, shared, *rows)
            split = None
        return run(split, shared, *rows)


def default_platform() -> str:
    device = jax.default_device.value or jax.default_backend()
    return device if isinstance(device, str) else device.platform


def _viewed(leaf: object) -> object:
    """JAX keeps its float32 copy of a NumPy array by identity, and would use that in float64."""
    return leaf.view() if isinstance(leaf, np.ndarray) else leaf


def _home(arguments: object) -> Array | None:
    """An array that lies where JAX will compute with these, or None in a trace."""
    anywhere = jax.device_put(0)  # under jit this is traced, even if the data are constants
    arrays = [leaf for leaf in (*jax.tree.leaves(arguments), anywhere) if isinstance(leaf, Array)]
    if is_traced(arrays):
        return None
    return next((array for array in arrays if array.committed), anywhere)


def _batch_sharding(rows: object, batch: tuple[int, ...]) -> NamedSharding | None:
    """How the batch axes are split over devices, if they are."""
    for leaf in jax.tree.leaves(rows):
        sharding = jax.typeof(leaf).sharding if is_traced(leaf) else getattr(leaf, "sharding", None)
        if not isinstance(sharding, NamedSharding):
            continue
        if any(sharding.spec):
            spec = [*sharding.spec, *[None] * len(batch)][: len(batch)]
            return NamedSharding(sharding.mesh, PartitionSpec(*spec))
        if is_traced(leaf) and sharding.mesh.auto_axes and not sharding.mesh.manual_axes:
            return _even_split(sharding.mesh, batch)
    return None


def _even_split(mesh: Mesh | AbstractMesh, batch: tuple[int, ...]) -> NamedSharding | None:
    """A split of our own, since a trace hides the caller's: each Auto axis of the mesh goes to the
    first batch axis that it divides."""
    left, spec = list(batch), list[tuple[str, ...]]([()] * len(batch))
    for name in mesh.auto_axes:
        for axis, length in enumerate(left):
            if length % mesh.shape[name] == 0:
                left[axis], spec[axis] = length // mesh.shape[name], (*spec[axis], name)
                break
    return NamedSharding(mesh, PartitionSpec(*spec)) if any(spec) else None


@_compiled
def _on_devices(
    function: Callable[..., Result],
    settings: tuple[Hashable, ...],
    sharding: NamedSharding | None,
    shared: object,
    *rows: object,
) -> Result:
    run = partial(function, *settings)
    if sharding is None:
        return run(shared, *rows)
    # Each device works through its own rows, and never waits for another inside a loop.
    mesh, spec = sharding.mesh, sharding.spec
    if mesh.explicit_axes:
        typed = (tuple(n for n in jax.tree.leaves(e) if n in mesh.explicit_axes) for e in spec)
        rows = jax.sharding.reshard(rows, NamedSharding(mesh, PartitionSpec(*typed)))
    specs = PartitionSpec(), *[spec] * len(rows)
    on_each = jax.shard_map(run, mesh=mesh, in_specs=specs, out_specs=spec, check_vma=False)
    return on_each(shared, *rows)


def _of_no_rows(
    function: Callable[..., Result], rows: tuple[object, ...], batch: tuple[int, ...]
) -> Result:
    """Empty arrays, whose other axes are those that one row would give."""

    def of_one(rows: tuple[object, ...]) -> Result:
        rank = len(batch)
        return function(*jax.tree.map(lambda a: jnp.zeros((1, *a.shape[rank:]), a.dtype), rows))

    like = jax.eval_shape(of_one, rows)
    return jax.tree.map(lambda leaf: jnp.zeros(batch + leaf.shape[1:], leaf.dtype), like)


def _chunk_size(count: int, seconds_per_row: float) -> int:
    """The rows in each chunk. A row is never split, however long it takes."""
    cores, most = usable_cores(), max(1, int(_LONGEST_CHUNK / seconds_per_row))
    if count > most:
        chunks = cores * math.ceil(count / (cores * most))
    else:
        chunks = max(1, min(cores, count // _FEWEST_ROWS))
    return math.ceil(count / chunks)


def _on_cores(
    function: Callable[..., Result],
    rows: tuple[object, ...],
    batch: tuple[int, ...],
    size: int,
    label: str | None,
) -> Result:
    """XLA keeps little more than one core busy with a search, and cannot be stopped once begun.

    So chunks of a batch run on threads, and Ctrl-C drops those that are still waiting.
    """
    flat = flattened(jax.device_get(rows), batch)
    count, turn = math.prod(batch), threading.Lock()
    with working(label, count) as progress:

        def of_chunk(some: tuple[object, ...]) -> Result:
            result = jax.block_until_ready(function(*jax.device_put(some)))
            with turn:
                progress.update(min(size, count - progress.n))  # the last chunk is filled up
            return result

        return unflattened(in_chunks(of_chunk, flat, size), batch)
