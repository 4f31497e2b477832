"""What cannot be guessed of each provider's product. `files.py` tells the roles of its files."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from hcdjax.data.bands import POLARISATIONS

TERRAIN_CORRECTION = (
    "is radar in its own geometry, which lines up with no map: it needs terrain correction. Order it as an RTC "
    "product from ASF's HyP3 (search.asf.alaska.edu), take OPERA RTC-S1 from there, or run SNAP's Terrain Correction."
)


@dataclass(frozen=True)
class Product:
    """Patterns are regular expressions, in any letter case.

    Attributes:
        mark: A pattern for a word that gives it away, anywhere in the name of a file or of a folder near it.
        bands: Those that are taken unless the user chooses, in order. None are named if one file holds them all.
        colours: Red, green and blue, as far as it has them.
        masks: Each quality layer's word, and its name in `quality.py`. The first that is there is applied.
        nodata: The bands' fill, tagged or not.
        units: Radar's unit, by a pattern in the file's name.
        refusal: Why the product cannot be used.
    """

    title: str
    mark: str
    bands: tuple[str, ...] = ()
    colours: tuple[str, ...] = ()
    masks: Mapping[str, str] = field(default_factory=dict)
    nodata: float | None = None
    units: Mapping[str, str] = field(default_factory=dict)
    refusal: str = ""


# L1C and L2A, by ESA's product specification. The 60 m bands show the air, and are taken on request.
SENTINEL_2 = Product(
    "Sentinel-2",
    mark=r"S2[A-D]_(MSIL|OPER_|USER_|T?\d\d?[A-Z]{3}_)|T\d\d[A-Z]{3}(?![a-z\d])",
    bands=("B02", "B03", "B04", "B05", "B06", "B07", "B08", "B8A", "B11", "B12"),
    colours=("B04", "B03", "B02"),
    # L1C has a raster of clouds from baseline 04.00 on, and polygons before it.
    masks={"SCL": "SCL", "MSK_CLASSI": "MSK_CLASSI", "MSK_CLOUDS": "MSK_CLOUDS"},
    nodata=0,
)

# Harmonized Landsat and Sentinel-2, version 2, by NASA's user guide.
HLS = tuple(
    Product(f"HLS {kind}", rf"HLS[._]?{kind}", bands, SENTINEL_2.colours, {"FMASK": "HLS Fmask"}, nodata=-9999)
    for kind, bands in {"L30": ("B01", "B02", "B03", "B04", "B05", "B06", "B07"), "S30": SENTINEL_2.bands}.items()
)


def _landsat(sensor: str, satellites: str, numbers: str, colours: str = "") -> Product:
    return Product(
        f"Landsat {sensor}",
        mark=rf"(?=L[A-Z]0|L0\d\.\d{{3}}_){satellites}[_.]",  # AppEEARS writes L08.002.
        bands=tuple(f"B{number}" for number in numbers),
        colours=tuple(f"B{number}" for number in colours),
        masks={"QA_PIXEL": "QA_PIXEL"},
        nodata=0,
    )


# Collection 2, levels 1 and 2, by the USGS's format books. Thermal, cirrus and pan are taken on request.
LANDSAT = (
    _landsat("OLI", "L[CO]?0[89]", "1234567", colours="432"),
    _landsat("ETM+", "LE?07", "123457", colours="321"),
    _landsat("TM", "LT?0[45]", "123457", colours="321"),
    _landsat("MSS", "LM0[45]", "1234", colours="21"),
    _landsat("MSS", "LM0[123]", "4567", colours="54"),
)

# By ASF's and JPL's product guides.
_RADAR_BANDS = tuple(map(str.upper, POLARISATIONS))
SENTINEL_1 = (
    Product(
        "OPERA RTC-S1", "OPERA_L2_RTC.S1_", _RADAR_BANDS, masks={"MASK": "layover_shadow_mask"}, units={"": "power"}
    ),
    Product(
        "Sentinel-1 RTC from HyP3",
        r"S1[A-D]_(.*_)?RTC[\d_]",
        _RADAR_BANDS,
        masks={"LS_MAP": "ls_map"},
        nodata=0,
        # The six letters start with gamma0 or sigma0, and then the unit.
        units={rf"RTC\d*_[A-Z]_[gs]{unit[0]}": unit for unit in ("power", "amplitude", "dB")},
    ),
    Product(
        "raw Sentinel-1",
        r"s1[a-d]-\w+-(grd|slc)-[vh]{2}-.*\.tiff$|S1[A-D]_\w\w_(GRD|SLC|RAW)\w*\.SAFE$",
        refusal=TERRAIN_CORRECTION,
    ),
)

# By Planet's specification of its usable data masks. SkySat is laid out alike.
PLANET = Product("PlanetScope", r"AnalyticMS|udm2", masks={"UDM2": "udm2", "UDM": "udm"}, nodata=0)

PRODUCTS = (*HLS, *LANDSAT, *SENTINEL_1, PLANET, SENTINEL_2)


def provider(names: Iterable[str]) -> Product | None:
    """That of the first name which bears a mark."""
    marked = (x for name in names for x in PRODUCTS if re.search(rf"(?<![a-z\d])({x.mark})", name, re.I))
    return next(marked, None)
