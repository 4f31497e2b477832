"""Joins the processes of several hosts into one run."""

import os

import jax

from hcdjax.errors import InputError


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
