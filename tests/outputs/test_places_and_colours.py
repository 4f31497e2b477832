"""Outputs on awkward grids, and the report's pictures, from maps that are given."""

import numpy as np
import pytest
import rasterio
import shapely
from affine import Affine
from rasterio.crs import CRS

import hcdjax
from hcdjax.data.raster import Grid
from hcdjax.outputs import polygons
from hcdjax.outputs.geotiff import write_geotiff
from hcdjax.outputs.report import pictures
from hcdjax.runs.detection import Maps
from hcdjax.runtime.files import drafts_in
from tests.data.ground import BANDS, COLS, OTHER, ROWS, H, W, write

RING = (np.abs(np.hypot(ROWS - 23.5, COLS - 29.5) - 15) < 5).astype(np.float32)
MAPS = Maps(RING, 0.5, np.zeros(1), {})


@pytest.mark.parametrize(
    ("crs", "transform", "parts", "longitudes"),
    [
        ("EPSG:4326", Affine(0.01, 0, 179.7, 0, -0.01, -16), 2, (179.8, 180)),
        ("EPSG:4326", Affine(0.01, 0, -180.3, 0, -0.01, -16), 2, (179.8, 180)),
        ("EPSG:4326", Affine(0.01, 0, 350, 0, -0.01, 40), 1, (9.5, 9.9)),
        ("EPSG:3031", Affine(1000, 0, -30_100, 0, -1000, 24_100), None, None),
    ],
    ids=["past 180", "before -180", "0 to 360", "around the pole"],
)
def test_polygons_keep_to_rfc_7946(crs, transform, parts, longitudes):
    grid = Grid(H, W, CRS.from_user_input(crs), transform)
    (feature,) = polygons.changed_regions(grid, MAPS)["features"]
    shape = shapely.geometry.shape(feature["geometry"])
    assert all(part.is_valid and part.exterior.is_ccw for part in shapely.get_parts(shape))
    assert parts in (None, shapely.get_num_geometries(shape))
    xs = np.abs(shapely.get_coordinates(shape)[:, 0])
    assert xs.max() <= 180
    assert longitudes is None or (xs.min(), xs.max()) == pytest.approx(longitudes)
    lon, lat = rasterio.warp.transform(crs, "EPSG:4326", *(transform @ (COLS.ravel() + 0.5, ROWS.ravel() + 0.5)))
    assert (shapely.contains_xy(shape, (np.array(lon) + 180) % 360 - 180, lat) == RING.ravel()).all()
    assert feature["properties"]["area_m2"] == pytest.approx(RING.sum() * polygons.pixel_area(grid), rel=0.01)


def test_a_crs_beyond_geotiff_keys_is_kept_beside_the_map(tmp_path):
    for crs in ("+proj=eqearth +lon_0=11 +datum=WGS84", "EPSG:32633"):
        grid = Grid(H, W, CRS.from_user_input(crs), Affine(10, 0, 5, 0, -10, 5))
        with drafts_in(tmp_path) as draft_of:
            draft_of("map.tif.aux.xml")
            write_geotiff(draft_of("map.tif"), grid, MAPS.change_map)
        with rasterio.open(tmp_path / "map.tif") as file:
            assert file.crs == grid.crs
        assert sorted(path.name for path in tmp_path.iterdir()) == ["map.tif", "map.tif.aux.xml"]


@pytest.mark.parametrize(
    ("names", "red"), [("B1 B2 B3 B4 B8", 3), ("SR_B1 SR_B2 SR_B3 SR_B4 SR_B5 SR_B7", 2), ("blue green nir red", 3)]
)
def test_known_bands_are_shown_in_true_colour(names, red, tmp_path):
    values = BANDS[..., : len(names.split())].copy()
    values[..., red] += 3000 * RING.astype("uint16")
    scene = hcdjax.open_scene(write(tmp_path / "a.tif", values, names.split()), OTHER)
    shown = np.array(pictures.draw(scene, MAPS)["before"])[..., :3]
    redder, *others = shown[RING > 0].mean(axis=0) - shown[RING == 0].mean(axis=0)
    assert (redder > 100, np.abs(others).max() < 10) == (True, True)
