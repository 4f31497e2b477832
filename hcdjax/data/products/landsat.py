"""Landsat Collection 2, levels 1 and 2, by the USGS's format books. Thermal, cirrus and pan are taken on request."""

from hcdjax.data.products.description import Product


def _landsat(sensor: str, satellites: str, numbers: str, colours: str = "") -> Product:
    return Product(
        f"Landsat {sensor}",
        files=rf"(?P<scene>{satellites}_[^/]*?)_(?P<band>(?:S[RT]_)?B\d\d?(?:_VCID_\d)?|QA_PIXEL)(?<!_GM_B\d)\.tiff?",
        bands=tuple(f"B{number}" for number in numbers),
        colours=tuple(f"B{number}" for number in colours),
        masks={"QA_PIXEL": "QA_PIXEL"},
        nodata=0,
    )


PRODUCTS = (
    _landsat("OLI", "L[CO]0[89]", "1234567", colours="432"),
    _landsat("ETM+", "LE07", "123457", colours="321"),
    _landsat("TM", "LT0[45]", "123457", colours="321"),
    _landsat("MSS", "LM0[45]", "1234", colours="21"),
    _landsat("MSS", "LM0[123]", "4567", colours="54"),
)
