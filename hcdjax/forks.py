"""A process that is forked after JAX has started inherits none of its threads, and would wait for them for ever."""

import os
import sys

_stranded = False


def refuse_fork() -> None:
    if _stranded:
        raise RuntimeError(
            "This process was forked after JAX had started, so it would hang. Start workers with 'spawn', as in "
            "ProcessPoolExecutor(mp_context=multiprocessing.get_context('spawn'))."
        )


def _note_fork() -> None:
    global _stranded
    # JAX has no public way to ask that does not start it.
    _stranded = bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
