"""`report.html`: one page that needs no other file."""

import base64
import io
from importlib.resources import files
from typing import Any

import jinja2
from ml_collections import ConfigDict
from PIL import Image

from hcdjax import __version__
from hcdjax.data.scene import Scene
from hcdjax.outputs.detector import recorded
from hcdjax.outputs.findings import Maps
from hcdjax.outputs.report import charts
from hcdjax.outputs.report.pictures import CONFUSION
from hcdjax.training.loop import History

EXACT = ("change", "confusion")  # Pictures of classes, which lossy compression would smear.
LONGEST_SIDE = 8192  # WebP cannot hold much more.


def render(
    scene: Scene,
    config: ConfigDict,
    maps: Maps,
    pictures: dict[str, Image.Image],
    losses: History,
    metrics: dict[str, Any],
) -> str:
    figures = {"Scores and threshold": charts.score_histogram(maps.histogram, maps.threshold)}
    if scene.truth:
        figures["ROC"] = charts.roc(*maps.labelled(scene.truth), metrics["auc"])
    figures |= {f"Losses: {stage}": charts.loss_curves(terms) for stage, terms in losses.items()}
    source = files("hcdjax.outputs.report").joinpath("page.html").read_text(encoding="utf-8")
    return jinja2.Template(source, autoescape=True, undefined=jinja2.StrictUndefined).render(
        scene=scene,
        settings=recorded(config),
        metrics=metrics,
        aspect=scene.grid.width / scene.grid.height,
        pictures={name: _embedded(_webp(picture, name in EXACT), "webp") for name, picture in pictures.items()},
        charts={title: _embedded(svg, "svg+xml") for title, svg in figures.items()},
        legend=CONFUSION,
        version=__version__,
    )


def _webp(picture: Image.Image, lossless: bool) -> bytes:
    picture, buffer = picture.copy(), io.BytesIO()
    picture.thumbnail((LONGEST_SIDE, LONGEST_SIDE))
    picture.save(buffer, "webp", lossless=lossless, quality=70, method=1)
    return buffer.getvalue()


def _embedded(content: bytes, kind: str) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"
