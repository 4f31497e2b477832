"""From what a user typed to a scene: `sources` parses it, `opening` finds its files, `decoding` reads
them, and `images` makes the pair. `labels` and `points` read truths, masks and areas."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hcdjax.data.masks import union
from hcdjax.data.reading.images import ImageReader, Request
from hcdjax.data.reading.labels import box_of, mask_on, truth_on
from hcdjax.data.reading.sources import Source, places, written
from hcdjax.data.scene import Scene


def open_scene(
    before: Source,
    after: Source,
    truth: Source | None = None,
    *,
    mask: Source | None = None,
    no_change: Source | None = None,
    before_bands: Sequence[int | str] = (),
    after_bands: Sequence[int | str] = (),
    nodata: float | None = None,
    truth_ignore: float | None = None,
    truth_changed: Sequence[float | str] = (),
    area: Source | None = None,
    product_mask: bool = True,
    download: bool = True,
) -> Scene:
    """Opens a user's products, files or arrays and brings them onto one grid.

    Args:
        truth, mask, no_change: Rasters or polygons.
        before_bands, after_bands: Names, or numbers from 1. A product's numbers are its provider's.
        nodata: A value that means no data, in the image that has it. NaN means that none does, tagged or not.
        truth_changed: The values of a truth raster that mean change, or its colours, as "ff0000".
        area: Polygons, or west, south, east and north. Only that part is read and mapped.
        product_mask: Whether an image's own quality layers leave out its clouds, shadows and layover.
        download: Whether the network may be used.
    """
    for place in (place for labels in (truth, mask, no_change) for place in places(labels) or ()):
        place.check()  # Before the images, which may take long.
    chosen: list[list[int | str]] = [
        [each] if isinstance(each, str) else list(each) for each in (before_bands, after_bands)
    ]
    requests = Request("before", before, chosen[0]), Request("after", after, chosen[1])
    changed = [str(each) for each in np.ravel(np.array(truth_changed, object))]
    recipe = _recipe(
        {"before": before, "after": after, "truth": truth, "mask": mask, "no_change": no_change},
        {"before_bands": chosen[0], "after_bands": chosen[1]} | ({"truth_changed": [*changed]} if changed else {}),
        {"nodata": nodata, "truth_ignore": truth_ignore},
        area,
        product_mask=product_mask,
        download=download,
    )

    def opened(reader: type[ImageReader]) -> Scene:
        first, second, originals, beyond = reader(area, nodata, product_mask, download).open(requests)
        masks = [beyond] if beyond else []
        if mask is not None:
            masks.insert(0, mask_on(first, originals, mask, download, kind=reader.opener))
        return Scene(
            "_".join(request.title for request in requests),
            first,
            second,
            truth=None
            if truth is None
            else truth_on(first, originals, truth, truth_ignore, download, reader.opener, changed).loaded(),
            mask=union(masks).loaded() if masks else None,
            no_change=None
            if no_change is None
            else mask_on(first, originals, no_change, download, marks=True, kind=reader.opener).loaded(),
            recipe=recipe,
            reread=opened,
            reading=reader.version,
        )

    scene = opened(ImageReader)
    if scene.is_one_image:
        same = (
            f"{scene.before.name} and {scene.after.name} are the same image, so nothing has changed. Check the files."
        )
        return replace(scene, after=scene.after.warned(same))
    return scene


def _recipe(
    sources: dict[str, Source],
    bands: dict[str, list[int | str]],
    numbers: dict[str, float | None],
    area: Source | None,
    **switches: bool,
) -> dict[str, Any] | None:
    """Numbers are kept as text, since JSON has no NaN."""
    paths: dict[str, Any] = {role: written(source) for role, source in sources.items() if source is not None}
    if area is not None:
        paths["area"] = box_of(area) or written(area)
    if None in paths.values():
        return None
    return {
        **paths,
        **{name: [band if isinstance(band, str) else int(band) for band in each] for name, each in bands.items()},
        **{name: str(float(number)) for name, number in numbers.items() if number is not None},
        **switches,
    }
