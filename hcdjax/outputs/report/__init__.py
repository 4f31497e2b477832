"""`report.html`: one page that needs no other file."""

import base64
import io
import zlib
from dataclasses import replace
from typing import Any

from PIL import Image

from hcdjax import __version__
from hcdjax.config import recorded
from hcdjax.outputs.geotiff import PALETTE
from hcdjax.outputs.report import charts, pictures, viewer
from hcdjax.outputs.report.colours import Colouring
from hcdjax.outputs.report.kinds import places_of
from hcdjax.pair import DATES
from hcdjax.runs.detection import VIEW_PIXELS, Detection
from hcdjax.tiling.window import Overview

LONGEST_SIDE = 8192  # WebP cannot hold much more.


def draw(detection: Detection) -> dict[str, Image.Image]:
    maps = detection.maps
    return pictures.draw(detection.preview, replace(maps, scores=maps.preview()))


def colourings(detection: Detection, drawn: dict[str, Image.Image]) -> list[Colouring]:
    return [Colouring.like(getattr(detection.preview, date), drawn[date]) for date in DATES]


def render_report(detection: Detection, drawn: dict[str, Image.Image], metrics: dict[str, Any]) -> str:
    scene, maps, losses = detection.scene, detection.maps, detection.losses
    figures = {"Scores and threshold": charts.score_histogram(maps.histogram, maps.threshold)}
    if scene.truth:
        figures["ROC"] = charts.roc(*maps.labelled(scene.truth), metrics["auc"])
    figures |= {f"Losses: {stage}": charts.loss_curves(terms) for stage, terms in losses.items()}
    stops = viewer.thresholds(maps.threshold)
    levels = viewer.levels(maps.preview(), stops)
    step = Overview(maps.scores.shape, VIEW_PIXELS).step
    # Lossy compression would smear the classes of the confusion map. The viewer draws the changes itself.
    shown = {
        name: webp(picture if name in DATES else pictures.upright(picture), name == "confusion")
        for name, picture in drawn.items()
        if name != "change"
    }
    colours = colourings(detection, drawn) if detection.kinds else []
    places = [places_of(kind, detection, colours) for kind in detection.kinds or ()]
    return viewer.templates.get_template("outputs/report/page.html").render(
        scene=scene,
        settings=recorded(detection.detector.config),
        metrics=metrics,
        places=[[[embedded(webp(date, False), "webp") for date in dates] for dates in each] for each in places],
        palette=PALETTE,
        viewer=viewer.describe(scene.grid, stops, maps.threshold),
        tile={"top": 0, "left": 0, "step": step, "height": levels.shape[0], "width": levels.shape[1]},
        levels=base64.b64encode(zlib.compress(levels.tobytes())).decode(),
        pictures={name: embedded(content, "webp") for name, content in shown.items()},
        charts={title: embedded(svg, "svg+xml") for title, svg in figures.items()},
        legend=pictures.CONFUSION,
        version=__version__,
    )


def webp(picture: Image.Image, lossless: bool) -> bytes:
    picture, buffer = picture.copy(), io.BytesIO()
    picture.thumbnail((LONGEST_SIDE, LONGEST_SIDE))
    picture.save(buffer, "webp", lossless=lossless, quality=80, method=1)
    return buffer.getvalue()


def embedded(content: bytes, kind: str) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"
