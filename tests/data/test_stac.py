"""STAC items, on disk, in memory and on a server."""

import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from hcdjax import InputError, open_scene
from hcdjax.data.bands import true_colour
from hcdjax.data.products import stac
from hcdjax.runs.released.reading import _ThirdReader
from tests.data.ground import CLOUD, OTHER, ROWS, assert_reads, at, filled, paletted, serving, write
from tests.data.test_downloads import IMAGE, PICTURE, SCL
from tests.data.test_products import image

EXPECTED = np.float32(IMAGE * 1e-4 - 0.1), CLOUD | (ROWS > 44)


def saved(content, path="item/item.json"):
    Path(path).write_text(json.dumps(content))
    return path


def found(*items, **more):
    return {"type": "FeatureCollection", "features": list(items), **more}


def dated(item, moment):
    return item | {"properties": {"datetime": moment}, "links": [{"rel": "self", "href": "item/item.json"}]}


def stac_item(version="1.0.0", **properties):
    """Its files' names say nothing."""
    assets = {
        "scl": {"href": paletted("item/7.tif", SCL), "roles": ["data"]},
        "visual": {"href": write("item/8.tif", PICTURE), "roles": ["visual"]},
        "wvp": {"href": "item/not fetched.tif", "roles": ["data"]},
    }
    for i, colour in enumerate(("blue", "green", "red")):
        about = {
            "eo:bands": [{"name": f"B0{i + 2}", "common_name": colour}],
            "raster:bands": [{"nodata": 7, "scale": 1e-4, "offset": -0.1}],
        }
        if version == "1.1.0":
            about = {"bands": [{"eo:common_name": colour}], "nodata": 7, "raster:scale": 1e-4, "raster:offset": -0.1}
        assets[colour] = {"href": write(f"item/{9 - i}x.tif", filled(IMAGE[..., i], 7, ROWS > 44)), **about}
        assets[f"{colour}-jp2"] = {"href": "item/not fetched.jp2", "type": "image/jp2", **about}
    assets = {key: {"type": "image/tiff", **x, "href": f"./{Path(x['href']).name}"} for key, x in assets.items()}
    item = {"type": "Feature", "stac_version": version, "id": "x", "properties": properties, "assets": assets}
    Path("item/item.json").write_text(json.dumps(item))
    return item


@pytest.mark.parametrize("version", ["1.0.0", "1.1.0"])
def test_a_stac_item(version):
    item = stac_item(version)
    Path("item/found.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": [item]}))
    in_memory = item | {"links": [{"rel": "self", "href": "item/item.json"}]}
    for source in ("item/item.json", "item", "item/found.geojson", in_memory):
        assert_reads(raster := image(source, download=False), np.float32(IMAGE * 1e-4 - 0.1), CLOUD | (ROWS > 44))
        assert (true_colour(raster.names), raster.warnings) == ([2, 1, 0], ())
    assert_allclose(image("item/item.json", after_bands=["red"]).read()[0], IMAGE[0, :, 2:] * 1e-4 - 0.1, atol=1e-7)


def test_an_offset_that_earth_search_has_applied_is_not_applied_again():
    stac_item(**{"earthsearch:boa_offset_applied": True})
    assert_reads(image("item/item.json"), np.float32(IMAGE * 1e-4), CLOUD | (ROWS > 44))


def test_a_stac_item_on_a_server_is_fetched_only_within_the_area():
    values, item = np.random.default_rng(0).integers(3000, 4000, (1536, 1536), "uint16"), stac_item()
    for name in ("7x", "8x", "9x", "7"):
        write(
            f"item/{name}.tif", values if "x" in name else 4 + values % 2, driver="COG", blocksize=128, overviews="none"
        )

    def answer(path):
        file = Path("item", path.partition("?")[0].rpartition("/")[2].replace("S2", "item.json"))
        return (200, file.read_bytes()) if file.is_file() and path.endswith("?sig=s3cret") else (403, b"")

    area = [*at() @ (700, 740), *at() @ (750, 700)]
    with serving(answer) as (site, requests):
        scene = open_scene(write("b.tif", values.T), f"{site}/items/S2?sig=s3cret", area=area)
        assert_reads(scene.after, np.float32(np.dstack([values[700:740, 700:750]] * 3) * 1e-4 - 0.1))
        assert sum(requests) < 3 * values.nbytes / 20
        requests.clear()
        remote = item | {"links": [{"rel": "self", "href": f"{site}/items/S2"}]}
        with pytest.raises(InputError, match="--nodownload forbids"):
            image(remote, download=False)
        assert not requests


def test_json_that_is_no_item_is_refused():
    Path("a.json").write_text('{"type": "Catalog"}')
    with pytest.raises(InputError, match="no STAC item"):
        image("a.json")


def test_several_items_in_memory():
    item = dated(stac_item(), "2021-07-14T23:59:58Z")
    items = [item, dated(item, "2021-07-15T02:00:20+02:00")]  # One pass, across midnight.
    collection = SimpleNamespace(extra_fields={}, to_dict=lambda transform_hrefs: found(*items))
    for source in (items, found(*items), collection, saved(found(*items)), saved(items, "item/list.json")):
        assert_reads(raster := image(source), *EXPECTED)
        assert not raster.warnings


def test_items_of_several_dates_are_never_joined_in_silence():
    items = [dated(stac_item(), f"2021-{day}T10:10:31Z") for day in ("04-20", "07-14")]
    for source in (items, [saved(item, f"item/{i}.json") for i, item in enumerate(items)]):
        assert "several dates: 2021-04-20, 2021-07-14" in image(source).warnings[0]
    for source in (found(*items), saved(found(*items))):
        with pytest.raises(InputError, match="several dates: 2021-04-20, 2021-07-14"):
            image(source)


def test_a_search_is_followed_to_its_last_page_or_said_to_be_cut():
    item = stac_item()
    first = found(item, links=[{"rel": "next", "href": "second"}])
    pages = {
        "/first": first,
        "/second": found(item | {"id": "y"}, links=[{"rel": "next", "href": "end"}]),
        "/end": found(),
    }
    with serving(lambda path: (200, json.dumps(pages[path]).encode())) as (site, _):
        items, is_whole = stac.all_pages(json.dumps(first).encode(), f"{site}/first", "search")
    assert ([each["id"] for each in items], is_whole) == (["x", "y"], True)
    assert "one page of a search" in image(saved(first)).warnings[0]
    assert not image(saved(first | {"numberMatched": 1})).warnings
    for empty in (found(), saved(found())):
        with pytest.raises(InputError, match="found nothing"):
            image(empty)


def test_assets_inherit_from_their_item_and_bands_from_their_asset():
    item = stac_item("1.1.0")
    for asset in (asset for asset in item["assets"].values() if "bands" in asset):
        item["properties"] |= {key: asset.pop(key) for key in ("raster:scale", "raster:offset")}
        asset |= asset.pop("bands")[0]
    item["assets"] = {f"asset{i}x": x for i, x in enumerate(item["assets"].values()) if "eo:common_name" in x}
    assert_reads(raster := image(saved(item)), EXPECTED[0], ROWS > 44)
    assert true_colour(raster.names) == [2, 1, 0]


def test_angles_are_no_bands_but_for_a_model_that_knew_them():
    item = stac_item()
    item["assets"]["oa_time_delta"] = {"href": Path(write("item/t.tif", OTHER)).name, "eo:bands": [{"name": "oa_t"}]}
    scene = open_scene(write("b.tif", OTHER), saved(item))
    assert (scene.after.bands, scene.reread(_ThirdReader).after.bands) == (3, 4)


def test_a_downloaded_item_is_read_from_disk():
    item = stac_item()
    for asset in item["assets"].values():
        asset["alternate"] = {"https": {"href": "https://example.invalid/band.tif"}}
    assert_reads(image(saved(item), download=False), *EXPECTED)


@pytest.mark.parametrize(
    ("about", "endpoint", "address"),
    [
        ({}, "", "https://b.s3.amazonaws.com/k.tif"),
        ({"storage:region": "af-south-1"}, "", "https://b.s3.af-south-1.amazonaws.com/k.tif"),
        (
            {"storage:schemes": {"a": {"platform": "https://{bucket}.{region}.example", "region": "r"}}},
            "",
            "https://b.r.example/k.tif",
        ),
        ({"storage:region": "r"}, "store.example", "https://store.example/b/k.tif"),
    ],
)
def test_a_bucket_is_sought_in_its_own_store(about, endpoint, address, monkeypatch):
    for name in stac.ENDPOINTS:
        monkeypatch.setenv(name, endpoint)
    assert stac._located({"href": "s3://b/k.tif"}, {"properties": about}, "item").address == f"/vsicurl/{address}"


def test_negative_reflectances_cast_doubt_on_the_offset():
    item = stac_item(**{"earthsearch:boa_offset_applied": False})
    assert not image("item/item.json").warnings
    write(f"item/{item['assets']['blue']['href']}", IMAGE[..., 0] // 5)
    assert "applied twice" in image("item/item.json").warnings[0]
