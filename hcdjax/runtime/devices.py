"""Spreading work over all devices of all hosts. Each process reads its own share, and gets all the results."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache, lru_cache, partial
from itertools import islice
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.experimental import multihost_utils
from jax.experimental.compilation_cache.compilation_cache import reset_cache
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from hcdjax.errors import InputError
from hcdjax.runtime.files import bounded, cache_folder

AXIS = "batch"


def use_compilation_cache() -> dict[str, Any]:
    """Keeps compiled programs between runs, unless the user has set JAX's cache up. Returns the settings it replaced.

    Not on several hosts: only the first would store a program, and then skip a compilation that GPUs do together.
    """
    folder, found = cache_folder() / "jax", jax.config.values
    settings = {"jax_compilation_cache_dir": str(folder), "jax_persistent_cache_min_compile_time_secs": 0.0}
    replaced = {name: found[name] for name in settings}
    if not replaced["jax_compilation_cache_dir"] and jax.process_count() == 1:
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            _set_cache(settings)
            return replaced
    return {}


@contextmanager
def compilation_cache() -> Iterator[None]:
    """`use_compilation_cache` for one block. The programs that are in memory stay there."""
    replaced = use_compilation_cache()
    try:
        with bounded(cache_folder() / "jax"):
            yield
    finally:
        if replaced:
            _set_cache(replaced)


def _set_cache(settings: dict[str, Any]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    reset_cache()  # JAX holds on to the folder that it first opened.


@cache
def quickly_compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jit` for a long program that runs once. XLA's older CPU emitters, where it still has them, halve the wait."""
    options: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: 0).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return jax.jit(function)
    return jax.jit(function, compiler_options=options)


def join_hosts(coordinator: str | None, process_count: int | None, process_index: int | None) -> None:
    """Starts `jax.distributed`. Without arguments, JAX finds them in Slurm, Open MPI or a TPU pod."""
    jax.config.update("jax_enable_preemption_service", False)  # It would swallow SIGTERM.
    # Bound to the address that the others are given, and not to every interface.
    address = os.environ.get("JAX_COORDINATOR_BIND_ADDRESS") or coordinator
    try:
        jax.distributed.initialize(
            coordinator, process_count, process_index, _own_gpus(), coordinator_bind_address=address
        )
    except ValueError as error:
        raise InputError(
            f"No cluster was found ({error}) Give --coordinator=HOST:PORT, --process_count and --process_index."
        ) from None


def _own_gpus() -> list[int] | None:
    """All that a Slurm task sees, if it is alone on its node or sees but one. JAX would take that of its local rank."""
    tasks, visible = os.environ.get("SLURM_NTASKS"), os.environ.get("CUDA_VISIBLE_DEVICES")
    if not tasks or not visible or os.environ.get("JAX_LOCAL_DEVICE_IDS"):
        return None
    count = len(visible.split(","))
    return list(range(count)) if count == 1 or tasks == os.environ.get("SLURM_STEP_NUM_NODES") else None


@cache
def mesh() -> Mesh:
    return Mesh(np.array(jax.devices()), (AXIS,))


def replicate(tree: Any) -> Any:
    """Puts a whole copy of every array on every device."""
    if jax.device_count() == 1:
        return jax.device_put(tree, jax.devices()[0])
    return jax.tree.map(_place, tree)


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


def largest(number: int) -> int:
    """Of the numbers that the processes give. All must ask at the same point."""
    return number if jax.process_count() == 1 else int(multihost_utils.process_allgather(np.int32(number)).max())


def anywhere(flag: bool) -> bool:
    """Whether any process says yes. All must ask at the same point."""
    return bool(largest(flag))


def parallel_map(
    function: Callable[[Any, Any], Any],
    shared: Any,
    items: Iterable[Any],
    read: Callable[[Any], Any] = lambda item: item,
) -> Iterator[Any]:
    """`function(shared, read(item))` as NumPy, in order, one item to a device at a time.

    All that is read has one shape. A process reads only the items of its own devices.
    """
    shared = replicate(shared)
    if jax.device_count() == 1:
        yield from _threaded_map(partial(jax.jit(function), shared), map(read, items))
        return
    rounds = _rounds(iter(items), read)
    following = next(rounds, None)
    while following:
        count, inputs = following
        results = _spread(function)(shared, inputs)
        following = next(rounds, None)  # While the devices work.
        results = jax.device_get(results)
        yield from (jax.tree.map(lambda x, i=i: x[i], results) for i in range(count))


def _rounds(items: Iterator[Any], read: Callable[[Any], Any]) -> Iterator[tuple[int, Any]]:
    """How many items each round has, and their arrays, split over the devices along a new first axis."""
    own = [i for i, device in enumerate(jax.devices()) if device.process_index == jax.process_index()]
    place = partial(jax.make_array_from_process_local_data, NamedSharding(mesh(), PartitionSpec(AXIS)))
    held: list[Any] = []
    while group := list(islice(items, jax.device_count())):
        with _failing_together():
            # A device without an item repeats another's, since it needs something of that shape.
            held = [read(group[i]) for i in own if i < len(group)] or held or [read(group[0])]
        padded = held + held[-1:] * (len(own) - len(held))
        yield len(group), jax.tree.map(lambda *parts: place(np.stack(parts)), *padded)


@contextmanager
def _failing_together() -> Iterator[None]:
    """If the block fails in one process, the others would wait for it for ever."""
    try:
        yield
    except Exception:
        anywhere(True)
        raise
    if anywhere(False):
        raise OSError("Another process could not read its part of the scene. Its log says why.")


def _threaded_map(function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
    """Two items in flight hide reading behind computing, and keep a CPU busy through small loops."""
    workers, x64 = min(2, os.cpu_count() or 1), jax.enable_x64.value

    def call(item: Any) -> Any:
        with jax.enable_x64(x64):  # A new thread does not inherit it.
            return jax.device_get(function(item))

    with ThreadPoolExecutor(workers) as pool:
        pending: deque[Future[Any]] = deque()
        for item in items:
            pending.append(pool.submit(call, item))
            if len(pending) > workers:
                yield pending.popleft().result()
        yield from (future.result() for future in pending)


@lru_cache(maxsize=8)
def _spread(function: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    def on_device(shared: Any, items: Any) -> Any:
        return lax.all_gather(function(shared, jax.tree.map(lambda x: x[0], items)), AXIS)

    whole, split = PartitionSpec(), PartitionSpec(AXIS)
    return jax.jit(jax.shard_map(on_device, mesh=mesh(), in_specs=(whole, split), out_specs=whole, check_vma=False))


def _place(array: Any) -> jax.Array:
    if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        return jax.random.wrap_key_data(_place(jax.random.key_data(array)))
    array = np.asarray(array)
    return jax.make_array_from_callback(array.shape, NamedSharding(mesh(), PartitionSpec()), lambda index: array[index])
