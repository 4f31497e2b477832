"""`report.html`: one page that needs no other file."""

import base64
import io
import os
import re
import zlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from PIL import Image

from hcdjax import __version__
from hcdjax.config import recorded
from hcdjax.data.scene import Scene
from hcdjax.outputs.report import charts, pictures, places, viewer
from hcdjax.outputs.report.colours import Colouring
from hcdjax.outputs.report.kinds import places_of
from hcdjax.outputs.zones import ZoneAreas
from hcdjax.pair import DATES
from hcdjax.runs.detection import VIEW_PIXELS, Detection
from hcdjax.tiling.window import Overview, overview

LONGEST_SIDE = 8192  # WebP cannot hold much more.


def draw(detection: Detection) -> dict[str, Image.Image]:
    maps = detection.maps
    return pictures.draw(detection.preview, replace(maps, scores=maps.preview()))


def colourings(detection: Detection, drawn: dict[str, Image.Image]) -> list[Colouring]:
    return [Colouring.like(getattr(detection.preview, date), drawn[date]) for date in DATES]


def render_report(
    detection: Detection, drawn: dict[str, Image.Image], metrics: dict[str, Any], zones: list[ZoneAreas]
) -> str:
    scene, maps, losses = detection.scene, detection.maps, detection.losses
    figures = {"Scores and threshold": charts.score_histogram(maps.histogram, maps.threshold)}
    if scene.truth:
        figures["ROC"] = charts.roc(*maps.labelled(scene.truth), metrics["auc"])
    figures |= {f"Losses: {stage}": charts.loss_curves(terms) for stage, terms in losses.items()}
    stops = viewer.thresholds(maps.threshold)
    score, described = maps.preview(), viewer.describe(scene.grid, stops, maps.threshold)
    step = Overview(maps.scores.shape, VIEW_PIXELS).step
    # Lossy compression would smear the classes of the confusion map. The viewer draws the changes itself.
    shown = {
        name: webp(picture if name in DATES else pictures.upright(picture), name == "confusion")
        for name, picture in drawn.items()
        if name != "change"
    }
    colours = colourings(detection, drawn) if detection.kinds else []
    examples = [places_of(kind, detection, colours) for kind in detection.kinds or ()]
    return viewer.templates.get_template("outputs/report/page.html").render(
        scene=scene,
        settings=recorded(detection.detector.config),
        portable=_without_folders(scene),
        position=partial(places.position, scene.grid),
        regions=places.largest_regions(score > maps.threshold, step, scene.grid),
        zones=places.zones_in_scene(zones, scene.grid, step),
        scale=places.scale_bar(scene.grid, described.get("pixelWidth")),
        map=embedded(webp(pictures.upright(pictures.with_changes(drawn)), False), "webp"),
        metrics=metrics,
        examples=[[[embedded(webp(date, False), "webp") for date in dates] for dates in each] for each in examples],
        viewer=described,
        tile={"top": 0, "left": 0, "step": step, "height": score.shape[0], "width": score.shape[1]},
        levels=_packed(viewer.levels(score, stops)),
        kinds=_packed(overview(maps.change_kind, maps.scores.shape, VIEW_PIXELS)),
        pictures={name: embedded(content, "webp") for name, content in shown.items()},
        charts={title: embedded(svg, "svg+xml") for title, svg in figures.items()},
        legend=pictures.CONFUSION,
        version=__version__,
    )


def _without_folders(scene: Scene) -> Callable[[Any], str]:
    """A function that cuts absolute paths down to their last part, since a report is handed on."""
    files = [file.absolute() for raster in scene.rasters.values() for file in raster.files]
    known = sorted({f"{folder}{os.sep}" for file in files for folder in file.parents[:-1]}, key=len, reverse=True)
    others = r"(?:[A-Za-z]:)?[/\\](?:[^\s/\\,]+[/\\])+(?=[^\s/\\,])"  # The known ones may hold spaces.
    pattern = re.compile(rf"""(?<![^\s,'"(=])(?:{"|".join([*map(re.escape, known), others])})""")
    return lambda text: pattern.sub("", str(text))


def _packed(values: np.ndarray) -> str:
    return base64.b64encode(zlib.compress(values.astype(np.uint8).tobytes())).decode()


def webp(picture: Image.Image, lossless: bool) -> bytes:
    picture, buffer = picture.copy(), io.BytesIO()
    picture.thumbnail((LONGEST_SIDE, LONGEST_SIDE))
    picture.save(buffer, "webp", lossless=lossless, quality=80, method=1)
    return buffer.getvalue()


def embedded(content: bytes, kind: str) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"
