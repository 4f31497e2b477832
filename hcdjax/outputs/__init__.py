"""Writes a run's maps, polygons and report. They replace the earlier files together, or not at all."""

import json
import logging
import math
import shutil
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from hcdjax.data.scene import Scene
from hcdjax.outputs import polygons
from hcdjax.outputs.geotiff import sidecar, write_geotiff
from hcdjax.outputs.report import draw, pictures, render_report
from hcdjax.outputs.zones import Zone, stored_zones, write_zones
from hcdjax.runs.detection import Detection, Maps
from hcdjax.runs.folder import UNAIDED, stored_metrics, write_training
from hcdjax.runtime.files import DraftOf, atomic_write, drafts_in, sha256, write_json, write_text
from hcdjax.runtime.progress import timed

logger = logging.getLogger(__name__)


def write_maps(
    folder: Path,
    detection: Detection,
    aided: Maps | None,
    zones: list[Zone],
    metrics: dict[str, Any],
    on_progress: Callable[[float], None],
) -> None:
    """Writes the `aided` maps, if there are any, beside the detection's own.

    Without `zones`, the folder's own are taken. It adds the changed area and its own time to `metrics`.
    `on_progress` gets the share that is done.
    """
    scene, maps = detection.scene, aided or detection.maps
    shown, stored = replace(detection, maps=maps), stored_metrics(folder) if detection.is_stored else {}
    with drafts_in(folder) as draft_of:
        with timed(metrics["seconds"], "write"):
            if not detection.is_stored:
                write_training(draft_of, detection)
            # The unaided maps go first and are removed last, so that they are never without a file.
            layers = _unaided_layers(folder, draft_of, stored, detection.maps) if aided else {}
            layers |= {"change_map.tif": maps.change_map, "change_score.tif": maps.score}
            if "kinds" not in stored or not (folder / "change_kind.tif").exists():
                layers["change_kind.tif"] = maps.change_kind
            for done, (name, read) in enumerate(layers.items(), 1):
                write_geotiff(_map_draft(draft_of, name), scene.grid, read)
                on_progress(0.5 * done / len(layers))
            if scene.grid.on_earth:
                _write_polygons(draft_of("changes.geojson"), scene, maps, metrics)
            by_zone = write_zones(draft_of, zones or stored_zones(folder), scene.grid, maps)
            on_progress(0.75)
            drawn = draw(shown)
            with atomic_write(draft_of("overview.png")) as file:
                pictures.side_by_side(drawn).save(file, "png")
            write_text(draft_of("report.html"), render_report(shown, drawn, metrics, by_zone))
        write_json(draft_of("metrics.json"), metrics)
        for name in () if aided else UNAIDED:
            _map_draft(draft_of, name)
    if by_zone:
        logger.info("%s has the changed area by zone.", folder / "zones.csv")
    on_progress(1.0)


def _map_draft(draft_of: DraftOf, name: str) -> Path:
    """A map and its sidecar are replaced or removed as one."""
    draft_of(sidecar(Path(name)))
    return draft_of(name)


def _unaided_layers(folder: Path, draft_of: DraftOf, stored: dict[str, Any], unaided: Maps) -> dict[str, Any]:
    """Those that are still to be written, once the maps of a run without corrections have been copied."""
    layers = {}
    for name, read in zip(UNAIDED, (unaided.change_map, unaided.score), strict=True):
        plain = folder / name.replace("_unaided", "")
        if stored and (folder / name).exists():
            continue
        if not stored or "unaided" in stored or not plain.exists():
            layers[name] = read
            continue
        draft = _map_draft(draft_of, name)
        for source, copy in ((plain, draft), (sidecar(plain), sidecar(draft))):
            if source.exists() and sha256(shutil.copyfile(source, copy)) != sha256(source):
                raise OSError(f"{copy.name} does not read back as it was written")
    return layers


def _write_polygons(path: Path, scene: Scene, maps: Maps, metrics: dict[str, Any]) -> None:
    def warn(message: str) -> None:
        logger.warning("%s", message)
        metrics["warnings"].append(message)

    try:
        regions = polygons.changed_regions(scene.grid, maps)
        text, pixel_area = json.dumps(regions, allow_nan=False), polygons.pixel_area(scene.grid)
    except Exception as error:  # PROJ's errors have no public class, and the maps do not need the polygons.
        warn(f"changes.geojson is not written: the scene's coordinates do not all lie on Earth ({error}).")
        return
    write_text(path, text)
    listed = [feature["properties"] for feature in regions["features"]]
    unlisted = metrics["changed_pixels"] - sum(region["pixels"] for region in listed)
    metrics["changed_area_km2"] = (math.fsum(region["area_m2"] for region in listed) + unlisted * pixel_area) / 1e6
    if regions["omitted"]:
        warn(f"changes.geojson leaves out the {regions['omitted']:,} smallest regions. change_map.tif has them all.")
