"""`hints.geojson`: the advice that is stored with a run. QGIS opens it, and `--hints` takes it."""

import itertools
import json
import logging
from pathlib import Path

import numpy as np
import shapely
from affine import Affine

from hcdjax.data.grids import to_pixels
from hcdjax.data.hint_files import read_hints
from hcdjax.data.raster import WGS84, Grid
from hcdjax.errors import InputError
from hcdjax.outputs.findings import Advice
from hcdjax.outputs.polygons import lies_on_earth
from hcdjax.runtime.files import write_text

FILE = "hints.geojson"
FORMAT_VERSION = 1
logger = logging.getLogger(__name__)


def load_advice(folder: Path, grid: Grid) -> Advice:
    path = folder / FILE
    if not path.exists():
        return Advice()
    try:
        stored = json.loads(path.read_bytes())
        newer, threshold = stored.get("format_version", 1) > FORMAT_VERSION, stored.get("threshold")
        if not (threshold is None or 0 <= threshold < 1):
            raise ValueError("its threshold is not from 0 to below 1")
    except (ValueError, TypeError, AttributeError) as error:
        raise InputError(f"{path} cannot be read ({error}). Mend it, or move it away.") from None
    if newer:
        raise InputError(f"{path} was written by a newer hcdjax. Upgrade to read it.")
    return Advice(read_hints(path, grid), threshold)


def store_advice(folder: Path, advice: Advice, grid: Grid) -> None:
    """In longitude and latitude, or else in what coordinates the grid has."""
    if advice == Advice():
        (folder / FILE).unlink(missing_ok=True)
        return

    def placed(points: np.ndarray) -> np.ndarray:
        systems = (WGS84, grid.crs) if lies_on_earth(grid) else (grid.crs,)
        options = (to_pixels(points.T, grid, Grid(1, 1, crs, Affine.identity())).T for crs in systems)
        return next(each for each in options if np.isfinite(each).all())

    places = shapely.transform([hint.place for hint in advice.hints], placed) if advice.hints else []
    features = [
        {"type": "Feature", "properties": {"changed": hint.changed}, "geometry": shapely.geometry.mapping(place)}
        for hint, place in zip(advice.hints, places, strict=True)
    ]
    content = {"type": "FeatureCollection", "format_version": FORMAT_VERSION, "threshold": advice.threshold}
    write_text(folder / FILE, json.dumps(content | {"features": features}, allow_nan=False) + "\n")


def replace_advice(folder: Path, advice: Advice, grid: Grid) -> None:
    """Stores it. If that would lose a stored hint, the old file is kept under another name."""
    stored = load_advice(folder, grid)
    if lost := set(stored.hints) - set(advice.hints):
        names = (folder / f"hints-{number}.geojson" for number in itertools.count(1))
        kept = (folder / FILE).rename(next(name for name in names if not name.exists()))
        logger.warning("%d of the run's earlier hints no longer apply. They are kept in %s.", len(lost), kept)
    if advice != stored:
        store_advice(folder, advice, grid)
