"""The local page on which a user corrects and checks the map of a finished run."""

import logging
import os
import sys
import threading
import webbrowser
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict
from threadpoolctl import threadpool_limits

from hcdjax.data.scene import Scene
from hcdjax.errors import InputError
from hcdjax.pipeline.align import Aligned, align
from hcdjax.pipeline.kinds import sort_into_kinds
from hcdjax.review.editor import Editor
from hcdjax.review.server import listen, reserve
from hcdjax.runs.folder import claimed, is_finished, restore, stored_maps, stored_metrics
from hcdjax.runs.inputs import reopened
from hcdjax.runs.model import load_model
from hcdjax.runs.record import RunRecord
from hcdjax.runtime.compiling import compilation_cache
from hcdjax.runtime.files import writable

logger = logging.getLogger(__name__)


def review(workdir: str, config: ConfigDict | None, reading: Mapping[str, Any], port: int = 0) -> None:
    """Serves the page until the command is stopped. `reading` says where inputs are that have moved."""
    # The server's threads use the cores. Those of BLAS would only wait on each other.
    with reserve(port) as reserved, threadpool_limits(1, "blas"), opened(workdir, config, reading) as editor:
        server, address = listen(editor, reserved)
        with suppress(KeyboardInterrupt):
            print(f"Review at {address}\nEvery edit is stored at once. Press Ctrl-C to stop.", flush=True)
            # Without a display, Python would start a text browser in this terminal.
            if sys.platform != "linux" or {"BROWSER", "DISPLAY", "WAYLAND_DISPLAY"} & os.environ.keys():
                threading.Thread(target=webbrowser.open, args=[address], daemon=True).start()
            server.serve_forever()
        editor.close()


@contextmanager
def opened(workdir: str | Path, config: ConfigDict | None, reading: Mapping[str, Any]) -> Iterator[Editor]:
    """Holds the folder, so that no run replaces it meanwhile."""
    folder = Path(workdir).expanduser()
    if not is_finished(folder) or not (record := RunRecord.read(writable(folder))):
        raise InputError(f"{workdir} holds no finished run. Name the folder that has its report.html and run.json.")
    logger.info("Opening %s.", folder)
    with compilation_cache(), claimed(folder, record, overwrite=False):
        with ThreadPoolExecutor(1) as pool:  # Both this and checking the inputs take long on a large scene.
            maps, detector = pool.submit(stored_maps, folder), load_model(folder, config)
            scene = _aligned(reopened(record, reading, detector), detector.config, stored_metrics(folder))
        editor = Editor(folder, sort_into_kinds(restore(folder, scene, detector, maps.result()), folder))
        try:
            yield editor
        finally:
            editor.tiles.stop()


def _aligned(scene: Scene, config: ConfigDict, metrics: dict[str, Any]) -> Scene:
    """Images that the run found to line up need not be measured again."""
    if metrics.get("displacement", {}).get("kind") == "none":
        return replace(Aligned.of(scene), displacement=metrics["displacement"])
    return align(scene, config)
