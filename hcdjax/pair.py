"""Two images on one grid with the mask of their valid pixels, which is all that the core knows of a scene."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hcdjax.errors import InputError

DATES = ("before", "after")
FAR, NEAR = 1e5, 0.01  # From zero; and from an origin, as a share of it.


class Pair(NamedTuple):
    """NumPy or JAX arrays. What the images hold outside `valid` never depends on the input there."""

    before: Any  # [H, W, Cx] float32
    after: Any  # [H, W, Cy] float32
    valid: Any  # [H, W] bool

    @classmethod
    def of(cls, data: dict[str, Any]) -> "Pair":
        """The pair within training data or a batch."""
        return cls(data["before"], data["after"], data["valid"])

    @classmethod
    def from_arrays(cls, before: Any, after: Any, valid: Any = None) -> "Pair":
        """From a user's images [H, W] or [H, W, C], with NaN for no data, and perhaps a mask [H, W]."""
        images = [_as_image(image, date) for image, date in zip((before, after), DATES, strict=True)]
        shapes = [image.shape[:2] for image in images] + ([] if valid is None else [np.shape(valid)])
        if len(set(shapes)) > 1:
            sizes = " and ".join(map(str, shapes))
            raise InputError(f"The arrays must have the same rows and columns, not {sizes}. `detect` resamples them.")
        usable = ~np.isnan(images[0].sum(axis=-1) + images[1].sum(axis=-1))
        usable &= True if valid is None else np.nan_to_num(valid).astype(bool)
        if not usable.any():
            raise InputError("No pixel is valid in both images. Check for NaN, and that `valid` marks what is kept.")
        return cls(images[0], images[1], usable).blanked()

    def blanked(self) -> "Pair":
        """Sets NumPy images to zero outside `valid`, in place."""
        for image in () if self.valid.all() else self[:2]:
            np.copyto(image, 0, where=~self.valid[..., None])
        return self


def as_float(
    values: np.ndarray, nodata: float | Sequence[float | None] | None = None, origins: Sequence[float] = ()
) -> np.ndarray:
    """[h, w, C] of any type as float32, with NaN for no data. Complex radar becomes amplitude.

    `nodata` is one value, or one for each band. Infinities, the largest floats and −9999 are no data
    even when undeclared, since no sensor measures them. Values near one of the `origins` count from it.
    """
    missing = np.ma.getmaskarray(values) if np.ma.isMaskedArray(values) else False
    values = np.ma.getdata(values)
    tags = set(nodata) if isinstance(nodata, Sequence) else {nodata}
    if isinstance(nodata, Sequence) and len(tags) > 1:
        missing = missing | np.stack([values[..., band] == tag for band, tag in enumerate(nodata)], axis=-1)
    elif tags != {None}:
        tagged = values == tags.pop()
        # One band of a dark or bright 8-bit colour often holds the tag's value by chance.
        missing = missing | (tagged.all(axis=-1, keepdims=True) if values.dtype == np.uint8 else tagged)
    with np.errstate(over="ignore", invalid="ignore"):
        result = (np.abs(values) if np.iscomplexobj(values) else from_origins(values, origins)).astype(np.float32)
    if values.dtype.kind not in "bu":
        missing = missing | (result == -9999) | ~(np.abs(result) < 1e30)
    if np.any(missing):
        np.copyto(result, np.nan, where=missing)
    return result


def far_origins(values: np.ndarray) -> list[float]:
    """For each band of [h, w, C] that lies so far from zero that float32 blurs it, a number just below its values."""
    origins = []
    for band in np.moveaxis(values, -1, 0) if (np.abs(values) >= FAR).any() else ():
        far = np.abs(band) >= FAR
        if 2 * far.sum() <= np.count_nonzero(np.nan_to_num(band)):
            continue
        band = band[far].astype(float)
        low, middle, high = np.quantile(band, (0.1, 0.5, 0.9), method="nearest")
        if high - low < 1e-4 * abs(middle):
            least = band[np.abs(band - middle) < NEAR * abs(middle) / 2].min()
            origins.append(float(least - 2 * abs(np.spacing(np.float32(middle)))))
    return origins


def from_origins(values: np.ndarray, origins: Sequence[float]) -> np.ndarray:
    for origin in origins:
        values = np.where(np.abs(values - origin) < NEAR * abs(origin), values - origin, values)
    return values


def _as_image(values: Any, date: str) -> np.ndarray:
    values = np.asanyarray(values)
    if values.ndim not in (2, 3) or values.dtype.kind not in "biufc":
        raise InputError(f"The {date} image must be an array [H, W] or [H, W, C]. To read files, use `detect`.")
    if values.ndim == 3 and 2 * len(values) <= min(values.shape[1:]):
        raise InputError(
            f"The {date} image, {values.shape}, seems to have its bands first. Move them to the last axis."
        )
    values = values if values.ndim == 3 else values[..., None]
    image = as_float(values)
    origins = far_origins(image) if values.dtype != np.float32 else []
    return as_float(values, origins=origins) if origins else image
