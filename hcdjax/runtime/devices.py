"""Spreading work over all devices of all hosts. Every process holds all the data and gets all the results."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import cache, partial
from itertools import islice
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from hcdjax.errors import InputError
from hcdjax.runtime.files import cache_folder

AXIS = "batch"


def use_compilation_cache() -> None:
    """Keeps compiled programs between runs, unless the user has set JAX's cache up otherwise."""
    with suppress(OSError):
        if not jax.config.values["jax_compilation_cache_dir"]:
            (cache_folder() / "jax").mkdir(parents=True, exist_ok=True)
            jax.config.update("jax_compilation_cache_dir", str(cache_folder() / "jax"))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


def join_hosts(coordinator: str | None, process_count: int | None, process_index: int | None) -> None:
    """Starts `jax.distributed`. Without arguments, JAX finds them in Slurm, Open MPI or a TPU pod."""
    try:
        # Bound to the address that the others are given, and not to every interface.
        jax.distributed.initialize(coordinator, process_count, process_index, coordinator_bind_address=coordinator)
    except ValueError as error:
        raise InputError(
            f"No cluster was found ({error}) Give --coordinator=HOST:PORT, --process_count and --process_index."
        ) from None


@cache
def mesh() -> Mesh:
    return Mesh(np.array(jax.devices()), (AXIS,))


def replicate(tree: Any) -> Any:
    """Puts a whole copy of every array on every device."""
    if jax.device_count() == 1:
        return jax.device_put(tree, jax.devices()[0])
    return jax.tree.map(partial(_place, spec=PartitionSpec()), tree)


def keep_replicated(tree: Any) -> Any:
    """Inside `jit`: asks for a whole copy of every array on every device."""
    if jax.device_count() == 1:
        return tree
    return lax.with_sharding_constraint(tree, NamedSharding(mesh(), PartitionSpec()))


def shard_batch(batch: Any) -> Any:
    """Inside `jit`: splits the first axis over the devices. XLA pads a count that does not divide."""
    if jax.device_count() == 1:
        return batch
    split = NamedSharding(mesh(), PartitionSpec(AXIS))
    return jax.tree.map(lambda x: lax.with_sharding_constraint(x, split) if x.ndim else x, batch)


def anywhere(flag: bool) -> bool:
    """Whether any process says yes. All must ask at the same point."""
    return flag if jax.process_count() == 1 else bool(multihost_utils.process_allgather(np.array(flag)).any())


def parallel_map(function: Callable[[Any, Any], Any], shared: Any, items: Iterable[Any]) -> Iterator[Any]:
    """`function(shared, item)` as NumPy for items of one shape, in order, one item to a device at a time."""
    shared = replicate(shared)
    if jax.device_count() == 1:
        yield from _threaded_map(partial(jax.jit(function), shared), items)
        return
    items, spread = iter(items), _spread(function)
    while group := list(islice(items, jax.device_count())):
        padded = group + group[-1:] * (jax.device_count() - len(group))
        stacked = jax.tree.map(lambda *parts: _place(np.stack(parts), PartitionSpec(AXIS)), *padded)
        results = jax.device_get(spread(shared, stacked))
        yield from (jax.tree.map(lambda x, i=i: x[i], results) for i in range(len(group)))


def _threaded_map(function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
    """Two items in flight hide reading behind computing, and keep a CPU busy through small loops."""
    workers = min(2, os.cpu_count() or 1)
    with ThreadPoolExecutor(workers) as pool:
        pending: deque[Future[Any]] = deque()
        for item in items:
            pending.append(pool.submit(lambda item: jax.device_get(function(item)), item))
            if len(pending) > workers:
                yield pending.popleft().result()
        yield from (future.result() for future in pending)


def _spread(function: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    def on_device(shared: Any, items: Any) -> Any:
        return lax.all_gather(function(shared, jax.tree.map(lambda x: x[0], items)), AXIS)

    whole, split = PartitionSpec(), PartitionSpec(AXIS)
    return jax.jit(jax.shard_map(on_device, mesh=mesh(), in_specs=(whole, split), out_specs=whole, check_vma=False))


def _place(array: Any, spec: PartitionSpec) -> jax.Array:
    if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        return jax.random.wrap_key_data(_place(jax.random.key_data(array), spec))
    array = np.asarray(array)
    return jax.make_array_from_callback(array.shape, NamedSharding(mesh(), spec), lambda index: array[index])
