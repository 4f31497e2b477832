"""Spreading work over all devices of all hosts. Each process reads its own share."""

import os
import pickle
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from functools import lru_cache, partial
from itertools import islice
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

AXIS = "batch"
_chosen: ContextVar[tuple[Any, ...]] = ContextVar("chosen", default=())


def working() -> tuple[Any, ...]:
    """The devices that share the work."""
    return _chosen.get() or tuple(jax.devices())


def mesh() -> Mesh:
    return Mesh(np.array(working()), (AXIS,))


@contextmanager
def using(devices: Iterable[Any]) -> Iterator[None]:
    """Within the block, this process uses just these of its own devices, and waits for no other process."""
    token = _chosen.set(tuple(devices))
    try:
        yield
    finally:
        _chosen.reset(token)


def local_only() -> AbstractContextManager[None]:
    return using(jax.local_devices())


@contextmanager
def first_alone() -> Iterator[None]:
    """For work of the first process, which has only its own devices in the block. The others wait at its end."""
    with _failing_together("The first process did not finish the run."), local_only():
        yield


def from_first(value: Any) -> Any:
    """The first process's value. All must ask at the same point."""
    if jax.process_count() == 1:
        return value
    sent = np.frombuffer(pickle.dumps(value), np.uint8)
    return pickle.loads(multihost_utils.broadcast_one_to_all(np.resize(sent, largest(len(sent)))).astype(np.uint8))


def replicate(tree: Any) -> Any:
    """Puts a whole copy of every array on every device."""
    if len(working()) == 1:
        return jax.device_put(tree, working()[0])
    return jax.tree.map(_place, tree)


def sharing_batches() -> AbstractContextManager[Any]:
    """Within the block, a train step splits its batch over all devices."""
    return jax.set_mesh(mesh()) if len(working()) > 1 else nullcontext()


def keep_replicated(tree: Any) -> Any:
    """Inside `jit`: asks for a whole copy of every array on every device of the current mesh, if there is one."""
    return lax.with_sharding_constraint(tree, PartitionSpec()) if batch_shards() > 1 else tree


def shard_batch(batch: Any) -> Any:
    """Inside `jit`: splits the first axis over the current mesh, if any. XLA pads a count that does not divide."""
    if batch_shards() == 1:
        return batch
    return jax.tree.map(lambda x: lax.with_sharding_constraint(x, PartitionSpec(AXIS)) if x.ndim else x, batch)


def batch_shards() -> int:
    """The length of the axis `AXIS` of the mesh that `jax.set_mesh` has set, or else 1."""
    current = jax.sharding.get_abstract_mesh()
    return current.shape[AXIS] if AXIS in current.auto_axes else 1


def largest(number: int) -> int:
    """Of the numbers that the processes give. All must ask at the same point."""
    if jax.process_count() == 1 or _chosen.get():
        return number
    return int(multihost_utils.process_allgather(np.int32(number)).max())


def any_process(flag: bool) -> bool:
    """Whether the flag is set in any process. All must ask at the same point."""
    return bool(largest(flag))


def barrier() -> None:
    """Waits until every process is here."""
    any_process(True)


def parallel_map(
    function: Callable[[Any, Any], Any],
    shared: Any,
    items: Iterable[Any],
    read: Callable[[Any], Any] = lambda item: item,
    everywhere: bool = True,
) -> Iterator[Any]:
    """`function(shared, read(item))` as NumPy, in order, one item to a device at a time.

    All that is read has one shape. A process reads only the items of its own devices. Unless the results
    are wanted `everywhere`, they travel only to the first process, and the others yield None for each.
    """
    shared = replicate(shared)
    if len(working()) == 1:
        yield from _threaded_map(partial(jax.jit(function), shared), map(read, items))
        return
    rounds = _rounds(iter(items), read)
    following = next(rounds, None)
    while following:
        count, inputs = following
        results = _spread(function, mesh(), everywhere)(shared, inputs)
        following = next(rounds, None)  # While the devices work.
        receives = everywhere or jax.process_index() == 0
        results = jax.tree.map(lambda x: np.asarray(x.addressable_data(0)), results) if receives else None
        yield from (jax.tree.map(lambda x, i=i: x[i], results) for i in range(count))


def _rounds(items: Iterator[Any], read: Callable[[Any], Any]) -> Iterator[tuple[int, Any]]:
    """How many items each round has, and their arrays, split over the devices along a new first axis."""
    own = [i for i, device in enumerate(working()) if device.process_index == jax.process_index()]
    place = partial(jax.make_array_from_process_local_data, NamedSharding(mesh(), PartitionSpec(AXIS)))
    held: list[Any] = []
    while group := list(islice(items, len(working()))):
        with _failing_together("Another process could not read its part of the scene."):
            # A device without an item repeats another's, since it needs something of that shape.
            held = [read(group[i]) for i in own if i < len(group)] or held or [read(group[0])]
        padded = held + held[-1:] * (len(own) - len(held))
        yield len(group), jax.tree.map(lambda *parts: place(np.stack(parts)), *padded)


@contextmanager
def _failing_together(message: str) -> Iterator[None]:
    """If the block fails in one process, the others would wait for it for ever."""
    try:
        yield
    except BaseException:
        any_process(True)
        raise
    if any_process(False):
        raise OSError(f"{message} Its log says why.")


def _threaded_map(function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
    """Two items in flight hide reading behind computing, and keep a CPU busy through small loops."""
    workers, x64 = min(2, os.cpu_count() or 1), jax.enable_x64.value

    def call(item: Any) -> Any:
        # A new thread does not inherit x64. NaN marks no data in a tile's halo, and is no fault there.
        with jax.enable_x64(x64), jax.debug_nans(False):
            return jax.device_get(function(item))

    with ThreadPoolExecutor(workers) as pool:
        pending: deque[Future[Any]] = deque()
        for item in items:
            pending.append(pool.submit(call, item))
            if len(pending) > workers:
                yield pending.popleft().result()
        yield from (future.result() for future in pending)


@lru_cache(maxsize=8)
def _spread(function: Callable[[Any, Any], Any], mesh: Mesh, everywhere: bool) -> Callable[[Any, Any], Any]:
    def gather(result: jax.Array) -> jax.Array:
        if everywhere:
            return lax.all_gather(result, AXIS)
        first = [device.process_index for device in mesh.devices].index(0)
        return jnp.stack([result if i == first else lax.ppermute(result, AXIS, [(i, first)]) for i in range(mesh.size)])

    def on_device(shared: Any, items: Any) -> Any:
        return jax.tree.map(gather, function(shared, jax.tree.map(lambda x: x[0], items)))

    whole, split = PartitionSpec(), PartitionSpec(AXIS)
    return jax.jit(jax.shard_map(on_device, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False))


def _place(array: Any) -> jax.Array:
    if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        return jax.random.wrap_key_data(_place(jax.random.key_data(array)))
    array = np.asarray(array)
    return jax.make_array_from_callback(array.shape, NamedSharding(mesh(), PartitionSpec()), lambda index: array[index])
