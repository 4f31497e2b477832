"""Writes a run's maps, polygons and report. Each file is written atomically, and `metrics.json` last."""

import json
import logging
import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from hcdjax.data.scene import Scene
from hcdjax.outputs import polygons
from hcdjax.outputs.geotiff import copy_geotiff, sidecar, write_geotiff
from hcdjax.outputs.report import draw, pictures, render_report
from hcdjax.outputs.zones import write_zones
from hcdjax.runs.detection import Detection, Maps
from hcdjax.runs.folder import UNAIDED, stored_metrics
from hcdjax.runtime.files import atomic_write, write_json, write_text
from hcdjax.runtime.progress import timed

logger = logging.getLogger(__name__)


def write_maps(
    folder: Path,
    detection: Detection,
    aided: Maps | None,
    metrics: dict[str, Any],
    on_progress: Callable[[float], None],
) -> None:
    """Writes the `aided` maps, if there are any, beside the detection's own.

    It adds the changed area and its own time to `metrics`. `on_progress` gets the share that is done.
    """
    scene, maps = detection.scene, aided or detection.maps
    shown = replace(detection, maps=maps)
    with timed(metrics["seconds"], "write"):
        # The unaided maps go first and are removed last, so that they are never without a file.
        layers = _unaided_layers(folder, detection.maps) if aided else {}
        layers |= {"change_map.tif": maps.change_map, "change_score.tif": maps.score}
        if "kinds" not in stored_metrics(folder) or not (folder / "change_kind.tif").exists():
            layers["change_kind.tif"] = maps.change_kind
        for done, (name, read) in enumerate(layers.items(), 1):
            write_geotiff(folder / name, scene.grid, read)
            on_progress(0.5 * done / len(layers))
        for name in () if aided else UNAIDED:
            (folder / name).unlink(missing_ok=True)
            sidecar(folder / name).unlink(missing_ok=True)
        if scene.grid.on_earth:
            _write_polygons(folder, scene, maps, metrics)
        write_zones(folder, scene.grid, maps)
        on_progress(0.75)
        drawn = draw(shown)
        with atomic_write(folder / "overview.png") as draft:
            pictures.side_by_side(drawn).save(draft)
        write_text(folder / "report.html", render_report(shown, drawn, metrics))
    write_json(folder / "metrics.json", metrics)
    on_progress(1.0)


def _unaided_layers(folder: Path, unaided: Maps) -> dict[str, Any]:
    """Those that are still to be written, once the maps of a run without corrections have been copied."""
    stored, layers = stored_metrics(folder), dict(zip(UNAIDED, (unaided.change_map, unaided.score), strict=True))
    for name in UNAIDED:
        plain = folder / name.replace("_unaided", "")
        if stored and "unaided" not in stored and plain.exists() and not (folder / name).exists():
            copy_geotiff(plain, folder / name)
    return {name: read for name, read in layers.items() if not (stored and (folder / name).exists())}


def _write_polygons(folder: Path, scene: Scene, maps: Maps, metrics: dict[str, Any]) -> None:
    def warn(message: str) -> None:
        logger.warning("%s", message)
        metrics["warnings"].append(message)

    try:
        regions = polygons.changed_regions(folder / "change_map.tif", scene.grid, maps)
        text, pixel_area = json.dumps(regions, allow_nan=False), polygons.pixel_area(scene.grid)
    except Exception as error:  # PROJ's errors have no public class, and the maps are already safe.
        warn(f"changes.geojson is not written: the scene's coordinates do not all lie on Earth ({error}).")
        return
    write_text(folder / "changes.geojson", text)
    listed = [feature["properties"] for feature in regions["features"]]
    unlisted = metrics["changed_pixels"] - sum(region["pixels"] for region in listed)
    metrics["changed_area_km2"] = (math.fsum(region["area_m2"] for region in listed) + unlisted * pixel_area) / 1e6
    if regions["omitted"]:
        warn(f"changes.geojson leaves out the {regions['omitted']:,} smallest regions. change_map.tif has them all.")
