"""Reads images as the first release did: every band and value as stored, with no unit and no fill but a border."""

from dataclasses import replace

from rasterio.io import DatasetReader

from hcdjax.data.formats import netcdf
from hcdjax.data.nodata import without_border
from hcdjax.data.products.bundle import Bundle
from hcdjax.data.raster import Grid, Raster
from hcdjax.data.reading.images import ImageReader, Request
from hcdjax.data.reading.opening import Opener
from hcdjax.data.scaling import Scaling
from hcdjax.data.scene import Scene
from hcdjax.runs.record import RunRecord

WARNING = (
    "The model is of an earlier hcdjax, which took angles, quality bands and untagged fills for data. "
    "The images are read as it knew them. Train it again to leave those out."
)


def is_of_first_release(record: RunRecord) -> bool:
    return record.inputs["before"].unit is None


def as_the_model_knew(scene: Scene, scalings: tuple[Scaling, Scaling]) -> Scene:
    """For a model with these scalings. The first release's say nothing of their source."""
    if scalings[0].source:
        return scene
    literal = as_first_read(scene)
    return literal if [literal.before.bands, literal.after.bands] == [each.input_bands for each in scalings] else scene


def as_first_read(scene: Scene) -> Scene:
    literal = scene.reread(_LiteralReader) if scene.reread else scene
    before, after = (replace(image, unit="") for image in (literal.before, literal.after))
    if (before.digest(), after.digest()) != (scene.before.digest(), scene.after.digest()):
        before = before.warned(WARNING)
    return replace(literal, before=before, after=after)


class _LiteralOpener(Opener):
    def variable(self, dataset: DatasetReader, stored: Raster, name: str) -> Raster:
        return netcdf.read_variable(dataset, stored, name)


class _LiteralReader(ImageReader):
    def bundles(self, request: Request, tag: float | None) -> list[Bundle]:
        opener = _LiteralOpener(request.role, self.nodata, download=self.download, dates=bool(request.bands))
        return opener.bundles(request.source)

    def image(self, request: Request, tile: Bundle, within: Grid | None) -> Raster:
        if tile.product:
            return super().image(request, tile, within)
        return tile.whole().select([tile.index(band) + 1 for band in request.bands]) if request.bands else tile.whole()

    def cleaned(self, request: Request, image: Raster, other: Grid) -> Raster:
        return without_border(image) if self.nodata is None else image
