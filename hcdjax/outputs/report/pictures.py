"""Small RGBA pictures of a scene and its maps. No data is transparent."""

import numpy as np
from matplotlib import colormaps
from PIL import Image, ImageDraw, ImageOps

from hcdjax.data.bands import true_colour
from hcdjax.data.raster import Raster
from hcdjax.data.scene import Scene
from hcdjax.runs.detection import NO_DATA, VIEW_PIXELS, Maps
from hcdjax.scaling import is_picture
from hcdjax.tiling.window import overview

GAMMA = 0.7
CHANGE = (255, 45, 85, 255)
CONFUSION = {  # The colours of the papers, at index 2 · changed + truly changed.
    "rightly unchanged": (0, 0, 0, 255),
    "missed": (230, 30, 30, 255),
    "false alarm": (30, 200, 60, 255),
    "rightly changed": (255, 255, 255, 255),
    "unlabelled": (128, 128, 128, 255),
}


def draw(scene: Scene, maps: Maps) -> dict[str, Image.Image]:
    """`before`, `after`, `change`, `score`, with a truth `confusion`, and the method's own views."""
    score = maps.preview()
    change = overview(maps.change_map, maps.scores.shape, VIEW_PIXELS)
    valid = change != NO_DATA
    pictures = {
        "before": _image(scene.before, valid),
        "after": _image(scene.after, valid),
        "change": np.where((change == 1)[..., None], CHANGE, 0),
        "score": colormaps["magma"](score, bytes=True),
        **({"confusion": _confusion(change, _truth(scene))} if scene.truth else {}),
        **{name: _stretched(view, valid) for name, view in maps.views.items()},
    }
    return {name: _picture(values, scene) for name, values in pictures.items()}


def of_scene(scene: Scene) -> dict[str, Image.Image]:
    """`before`, `after` and any `truth`, of a scene that is small enough to be read whole."""
    valid = scene.read().valid
    pictures = {"before": _image(scene.before, valid), "after": _image(scene.after, valid)}
    if scene.truth:
        pictures["truth"] = _confusion(np.where(valid, _truth(scene), NO_DATA), _truth(scene))
    return {name: _picture(values, scene) for name, values in pictures.items()}


def of_map(scene: Scene, maps: Maps) -> Image.Image:
    """The confusion map, or without a truth the changes in white."""
    change = overview(maps.change_map, maps.scores.shape, VIEW_PIXELS)
    return _picture(_confusion(change, _truth(scene) if scene.truth else change), scene)


def upright(picture: Image.Image) -> Image.Image:
    """One that was drawn, as the ground looks from above."""
    return ImageOps.flip(picture) if picture.info.get("mirrored") else picture


def with_changes(pictures: dict[str, Image.Image]) -> Image.Image:
    """The changes on the after image. That is grey, so that nothing else is red."""
    ground = pictures["after"].convert("LA").convert("RGBA")
    covered = Image.blend(ground, Image.alpha_composite(ground, pictures["change"]), 0.8)
    covered.info |= pictures["after"].info
    return covered


def side_by_side(pictures: dict[str, Image.Image], side: int = 420) -> Image.Image:
    """Before, after, the score, and the confusion map or else the changes, each under its name."""
    last = "confusion" if "confusion" in pictures else "change"
    shown = {name: upright(pictures[name]) for name in ("before", "after", "score", last)}
    shown[last] = Image.alpha_composite(shown["after"], shown[last])
    width, height = (max(1, round(length * side / max(shown[last].size))) for length in shown[last].size)
    cell, margin, top = max(width, 100), 8, 30
    sheet = Image.new("RGB", (len(shown) * (cell + margin) + margin, top + height + margin), "white")
    for i, (name, picture) in enumerate(shown.items()):
        picture, left = picture.resize((width, height)), margin + i * (cell + margin)
        sheet.paste(picture, (left, top), picture)
        ImageDraw.Draw(sheet).text((left, 6), name, fill="black", font_size=16)
    return sheet


def _picture(values: np.ndarray, scene: Scene) -> Image.Image:
    picture = Image.fromarray(values.astype(np.uint8))
    picture.info["mirrored"] = scene.grid.is_mirrored  # Its rows stay those of the grid, under the viewer's map.
    return picture


def _truth(scene: Scene) -> np.ndarray:
    return scene.rasters["truth"].overview(VIEW_PIXELS)[..., 0]


def _confusion(change: np.ndarray, truth: np.ndarray) -> np.ndarray:
    kind = np.where(np.isnan(truth), 4, 2 * (change == 1) + (truth == 1))
    return np.array(list(CONFUSION.values()))[kind] * (change != NO_DATA)[..., None]


def _image(raster: Raster, valid: np.ndarray) -> np.ndarray:
    """In true colour where the bands are known, with one gain for all three so that hues stay."""
    colours = true_colour(raster.names, raster.name)
    if not colours or not valid.any():
        return _stretched(raster.overview(VIEW_PIXELS), valid)
    values = raster.select([band + 1 for band in colours]).overview(VIEW_PIXELS)
    if is_picture(values):
        return _stretched(values, valid)
    values = values - np.percentile(values[valid], 0.5, axis=0)  # Haze is brightest in blue.
    light = np.nan_to_num(values / (np.percentile(values[valid], 99) or 1)).clip(0, 1) ** GAMMA
    return 255 * np.dstack([light, np.ones(valid.shape)]) * valid[..., None]


def _stretched(values: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """The first three bands, or else the first, from the 2nd to the 98th percentile: [h, w, C] → [h, w, 4]."""
    values = values[..., [0, 1, 2] if values.shape[2] >= 3 else [0, 0, 0]]
    low, high = np.percentile(values[valid], (2, 98), axis=0) if valid.any() else (0, 1)
    colours = np.nan_to_num((values - low) / np.where(high > low, high - low, 1)).clip(0, 1)
    if valid.any() and np.median(colours[valid]) < 0.2:  # Radar intensity would be nearly black.
        colours = np.sqrt(colours)
    return 255 * np.dstack([colours, np.ones(valid.shape)]) * valid[..., None]
