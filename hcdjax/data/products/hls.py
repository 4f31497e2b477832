"""Harmonized Landsat and Sentinel-2, version 2, by NASA's user guide."""

from hcdjax.data.products import sentinel2
from hcdjax.data.products.description import Product

PRODUCTS = tuple(
    Product(
        f"HLS {kind}",
        files=rf"(?P<scene>HLS\.{kind}\.[^/]*?)\.(?P<band>B\d\d|B8A|Fmask)(?:\.subset)?\.tiff?",
        bands=bands,
        colours=("B04", "B03", "B02"),
        masks={"FMASK": "HLS Fmask"},
        nodata=-9999,
    )
    for kind, bands in {"L30": ("B01", "B02", "B03", "B04", "B05", "B06", "B07"), "S30": sentinel2.BANDS}.items()
)
