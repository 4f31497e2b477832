"""Writes a run's results. Each file appears whole or not at all, and `metrics.json` last."""

import csv
import json
import logging
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from hcdjax.data.scene import Scene
from hcdjax.outputs import polygons
from hcdjax.outputs.findings import Findings, Maps
from hcdjax.outputs.geotiff import write_geotiff
from hcdjax.outputs.report import page, pictures
from hcdjax.runtime.files import whole_or_not_at_all, write_json, write_text
from hcdjax.runtime.progress import timed
from hcdjax.training.loop import History

UNAIDED = ("change_map_unaided.tif", "change_score_unaided.tif")
VIEWS = Path("checkpoints", "views.npz")  # So that a later report has the method's own pictures too.
logger = logging.getLogger(__name__)


def write_training(folder: Path, findings: Findings) -> None:
    """What no hint changes. Until `write_maps` has followed, the run does not count as finished."""
    (folder / "metrics.json").unlink(missing_ok=True)
    findings.detector.save(folder)
    with whole_or_not_at_all(folder / VIEWS) as draft:
        views: dict[str, Any] = {name: view.astype(np.float16) for name, view in findings.maps.views.items()}
        np.savez(draft, **views)
    if findings.losses:
        _write_losses(folder / "losses.csv", findings.losses)


def write_maps(folder: Path, findings: Findings, metrics: dict[str, Any], tell: Callable[[float], None]) -> None:
    """Adds the changed area and its own time to `metrics`. `tell` hears what share is done."""
    scene, maps, unaided = findings.scene, findings.maps, findings.unaided
    # The unaided maps go first and are removed last, so that they are never without a file.
    layers = dict(zip(UNAIDED, (unaided.change_map, unaided.score), strict=True)) if unaided else {}
    layers |= {"change_map.tif": maps.change_map, "change_score.tif": maps.score}
    with timed(metrics["seconds"], "write"):
        for done, (name, read) in enumerate(layers.items(), 1):
            write_geotiff(folder / name, scene.grid, read)
            tell(0.5 * done / len(layers))
        for name in set(UNAIDED) - layers.keys():
            (folder / name).unlink(missing_ok=True)
        if polygons.lies_on_earth(scene.grid):
            _write_polygons(folder, scene, maps, metrics)
        tell(0.75)
        drawn = pictures.draw(scene, maps)
        with whole_or_not_at_all(folder / "overview.png") as draft:
            pictures.side_by_side(drawn).save(draft)
        write_text(folder / "report.html", page.render(findings, drawn, metrics))
    write_json(folder / "metrics.json", metrics)
    tell(1.0)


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


def _write_losses(path: Path, losses: History) -> None:
    """One row for each step, and a column for each term."""
    names = list(dict.fromkeys(name for terms in losses.values() for name in terms))
    with whole_or_not_at_all(path) as draft, draft.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, ["stage", "step", *names])
        writer.writeheader()
        for stage, terms in losses.items():
            for step, values in enumerate(zip(*terms.values(), strict=True)):
                writer.writerow({"stage": stage, "step": step, **dict(zip(terms, map(str, values), strict=True))})
