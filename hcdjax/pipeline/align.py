"""Moves one image onto the other. The grid, the truth and the masks stay where they are."""

import logging
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from hcdjax.data.pair import Pair
from hcdjax.data.raster import Raster
from hcdjax.data.scene import Scene
from hcdjax.pipeline.displacement import REACH, SURE, Estimate, estimate
from hcdjax.runtime.window import Window

LEAST_GAIN = 3.0  # In deviations of chance. Resampling blurs, so a move has to improve the match beyond doubt.
NEAR = 4.0  # Up to this displacement, a pixel whose source has no data keeps its own value.
UNRELATED = (
    "Do not trust this map unchecked. The images share almost no detail, so they may show different places, or be "
    f"over {REACH} pixels apart. Check their georeferencing, or map a larger area."
)
logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Aligned(Scene):
    """Attributes:
    original: The scene as it was read, by which a run is known.
    displacement: What `metrics.json` says of it, with a `summary`; None if alignment is off.
    doubts: Warnings.
    """

    original: Scene | None = None
    displacement: dict[str, Any] | None = field(default=None, hash=False)
    doubts: tuple[str, ...] = ()

    @property
    def as_read(self) -> Scene:
        return self.original or self

    @classmethod
    def of(cls, scene: Scene) -> "Aligned":
        return cls(**{each.name: getattr(scene, each.name) for each in fields(Scene)}, original=scene)


def align(scene: Scene, config: ConfigDict) -> Aligned:
    if not config.align.enabled:
        return _unmoved(scene)
    reference = config.align.reference
    role = "after" if reference == "before" else "before"

    def read(window: Window) -> Pair:
        pair = scene.read(window)
        return Pair(getattr(pair, reference), getattr(pair, role), pair.valid)

    found = estimate(read, scene.extent)
    displacement = _describe(found, role, reference)
    logger.info("%s", displacement["summary"])
    if not displacement["moved"]:
        return _unmoved(scene, displacement=displacement, doubts=(UNRELATED,) * (displacement["kind"] == "unknown"))
    moved = {role: _moved(getattr(scene, role), found, scene.mask).loaded()}
    return replace(Aligned.of(scene), displacement=displacement, **moved)  # type: ignore[arg-type]


def _unmoved(scene: Scene, **known: Any) -> Aligned:
    aligned = replace(Aligned.of(scene), **known)
    vars(aligned).update(vars(scene) | vars(aligned))  # Keeps what a pass over all pixels has found.
    return aligned


def _describe(found: Estimate, role: str, reference: str) -> dict[str, Any]:
    offsets = _offsets(found, found.field.rows, found.field.cols).reshape(-1, 2)
    (rows, cols), largest = offsets.mean(axis=0).tolist(), float(np.linalg.norm(offsets, axis=1).max())
    sure = found.confidence >= SURE
    known = sure or found.unmoved >= LEAST_GAIN  # The one offset that was expected needs less proof than any of many.
    moved = sure and found.confidence - found.unmoved >= LEAST_GAIN
    amount = f"{rows:+.1f} rows and {cols:+.1f} columns"
    amount += "" if found.uniform else f" on average, and up to {largest:.1f} pixels"
    if moved:
        summary = f"The {role} image was displaced by {amount}, and is moved onto the {reference} image."
    elif known and not sure:
        summary = "The images seem to line up, but share too few edges to measure it, so nothing is moved."
    elif sure:
        summary = f"The images line up: a move by {amount} would match them no better."
    else:
        summary = "The images share too few edges to measure a displacement, so nothing is moved."
    sizes = {"rows": rows, "columns": cols, "largest": largest}
    return {
        "reference": reference,
        "moved": moved,
        "kind": "unknown" if not known else "none" if not moved else "shift" if found.uniform else "field",
        **{name: round(size, 2) if sure else None for name, size in sizes.items()},
        "confidence": round(found.confidence, 1),
        "summary": summary,
    }


def _offsets(found: Estimate, rows: Any, cols: Any) -> np.ndarray:
    """[h, w, 2], or [1, 1, 2] for one shift."""
    if found.uniform:
        return np.reshape(found.field.mean, (1, 1, 2))
    return found.field(rows, cols)


def _moved(raster: Raster, found: Estimate, mask: Raster | None) -> Raster:
    """Bilinear. No pixel gains data, and what the mask leaves out is never moved into view."""

    def fetch(window: Window) -> np.ndarray:
        offsets = _offsets(found, np.arange(window.top, window.bottom), np.arange(window.left, window.right))
        margin = int(np.abs(offsets).max()) + 2
        source = raster.read(window.grown(margin))
        own = source[margin:-margin, margin:-margin].copy()
        if mask:
            source[mask.read(window.grown(margin))[..., 0] == 1] = np.nan
        rows, cols = (margin + index + offsets[..., i] for i, index in enumerate(np.indices(window.shape, sparse=True)))
        values = _bilinear(source, rows, cols)
        near = np.linalg.norm(offsets, axis=-1, keepdims=True) <= NEAR
        return np.where(np.isnan(own) | (near & np.isnan(values)), own, values)

    return replace(raster, fetch=fetch)


def _bilinear(image: np.ndarray, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """[H, W, C] at places that broadcast to [h, w]."""
    (top, down), (left, across) = ((x.astype(np.intp), (x % 1).astype(np.float32)[..., None]) for x in (rows, cols))
    width, flat = image.shape[1], image.reshape(-1, image.shape[2])
    corner = top * width + left

    def along_row(start: np.ndarray) -> np.ndarray:
        return (1 - across) * flat.take(start, axis=0) + across * flat.take(start + 1, axis=0)

    return (1 - down) * along_row(corner) + down * along_row(corner + width)
