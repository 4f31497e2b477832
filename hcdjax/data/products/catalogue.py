"""What each provider calls its bands and masks. SNAP's own format describes itself: see `formats/dimap.py`."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

from hcdjax.data.bands import POLARISATIONS

TERRAIN_CORRECTION = (
    "is radar in its own geometry, which lines up with no map: it needs terrain correction. Order it as an RTC "
    "product from ASF's HyP3 (search.asf.alaska.edu), take OPERA RTC-S1 from there, or run SNAP's Terrain Correction."
)


@dataclass(frozen=True)
class Product:
    """Patterns are regular expressions for the end of a file's path, in any letter case.

    Attributes:
        files: The band and mask files, with the groups `band` and `scene`, and for radar perhaps `unit`. A file
            that names no scene belongs to the nearest.
        bands: Those that are taken unless the user chooses, in order.
        colours: Red, green and blue, as far as it has them.
        masks: Each mask's `band`, and its name in `quality.py`. The first that is there is applied.
        nodata: The bands' fill, tagged or not.
        units: The unit for each value of the `unit` group.
        offset: A metadata file, and the pattern of the number in it that is added to every band.
        refusal: Why the product cannot be used.
    """

    title: str
    files: str
    bands: tuple[str, ...] = ()
    colours: tuple[str, ...] = ()
    masks: Mapping[str, str] = field(default_factory=dict)
    nodata: float | None = None
    units: Mapping[str, str] = field(default_factory=dict)
    offset: tuple[str, str] | None = None
    refusal: str = ""

    def match(self, path: str) -> dict[str, str] | None:
        found = re.search(f"(?:{self.files})$", path, re.IGNORECASE)
        return found and {group: (text or "").upper() for group, text in found.groupdict().items()}


SENTINEL_2_BANDS = ("B02", "B03", "B04", "B05", "B06", "B07", "B08", "B8A", "B11", "B12")

# L1C and L2A, by ESA's product specification. The 60 m bands show the air, and are taken on request.
SENTINEL_2 = (
    Product(
        "Sentinel-2",
        files=r"(?:^|/)(?:(?P<scene>(?:[^/]*_)?T\d\d[A-Z]{3}(?:_[^/]*?)?)_|(?=MSK))"
        r"(?P<band>B\d\d|B8A|SCL|MSK_CLASSI|MSK_CLOUDS)(?:_B00|_\d\dm)?\.(?:jp2|tiff?|gml)",
        bands=SENTINEL_2_BANDS,
        colours=("B04", "B03", "B02"),
        # L1C has a raster of clouds from baseline 04.00 on, and polygons before it.
        masks={"SCL": "SCL", "MSK_CLASSI": "MSK_CLASSI", "MSK_CLOUDS": "MSK_CLOUDS"},
        nodata=0,
        offset=(r"MTD_MSIL(1C|2A)\.xml", r"_ADD_OFFSET band_id=[^>]*>\s*(-?\d+)"),
    ),
)


# Harmonized Landsat and Sentinel-2, version 2, by NASA's user guide.
HLS = tuple(
    Product(
        f"HLS {kind}",
        files=rf"(?P<scene>HLS\.{kind}\.[^/]*?)\.(?P<band>B\d\d|B8A|Fmask)(?:\.subset)?\.tiff?",
        bands=bands,
        colours=("B04", "B03", "B02"),
        masks={"FMASK": "HLS Fmask"},
        nodata=-9999,
    )
    for kind, bands in {"L30": ("B01", "B02", "B03", "B04", "B05", "B06", "B07"), "S30": SENTINEL_2_BANDS}.items()
)


def _landsat(sensor: str, satellites: str, numbers: str, colours: str = "") -> Product:
    return Product(
        f"Landsat {sensor}",
        files=rf"(?P<scene>{satellites}_[^/]*?)_(?P<band>(?:S[RT]_)?B\d\d?(?:_VCID_\d)?|QA_PIXEL)(?<!_GM_B\d)\.tiff?",
        bands=tuple(f"B{number}" for number in numbers),
        colours=tuple(f"B{number}" for number in colours),
        masks={"QA_PIXEL": "QA_PIXEL"},
        nodata=0,
    )


# Collection 2, levels 1 and 2, by the USGS's format books. Thermal, cirrus and pan are taken on request.
LANDSAT = (
    _landsat("OLI", "L[CO]0[89]", "1234567", colours="432"),
    _landsat("ETM+", "LE07", "123457", colours="321"),
    _landsat("TM", "LT0[45]", "123457", colours="321"),
    _landsat("MSS", "LM0[45]", "1234", colours="21"),
    _landsat("MSS", "LM0[123]", "4567", colours="54"),
)


# By ASF's and JPL's product guides.
SENTINEL_1 = (
    Product(
        "Sentinel-1 RTC from HyP3",
        # The six letters start with gamma0 or sigma0, and then the unit.
        files=r"(?P<scene>S1[A-D]_(?:[^/]*_)?RTC\d*(?:_[A-Z]_[gs](?P<unit>[pad]))?[^/]*?)_(?P<band>[VH]{2}|ls_map)\.tiff?",
        bands=tuple(map(str.upper, POLARISATIONS)),
        masks={"LS_MAP": "ls_map"},
        nodata=0,
        units={"P": "power", "A": "amplitude", "D": "dB"},
    ),
    Product(
        "OPERA RTC-S1",
        files=r"(?P<scene>OPERA_L2_RTC-S1_[^/]*?)_(?P<band>[VH]{2}|mask)\.tiff?",
        bands=tuple(map(str.upper, POLARISATIONS)),
        masks={"MASK": "layover_shadow_mask"},
        units={"": "power"},
    ),
    Product(
        "raw Sentinel-1",
        files=r"s1[a-d]-\w+-(?:grd|slc)-[vh]{2}-[^/]*\.tiff|S1[A-D]_\w\w_(?:GRD|SLC|RAW)\w*\.SAFE/.*",
        refusal=TERRAIN_CORRECTION,
    ),
)


PRODUCTS = (*HLS, *LANDSAT, *SENTINEL_1, *SENTINEL_2)
