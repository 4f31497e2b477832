"""Sentinel-2 L1C and L2A, by ESA's product specification. The 60 m bands show the air, and are taken on request."""

from hcdjax.data.products.description import Product

BANDS = ("B02", "B03", "B04", "B05", "B06", "B07", "B08", "B8A", "B11", "B12")

PRODUCTS = (
    Product(
        "Sentinel-2",
        files=r"(?:^|/)(?:(?P<scene>(?:[^/]*_)?T\d\d[A-Z]{3}(?:_[^/]*?)?)_|(?=MSK))"
        r"(?P<band>B\d\d|B8A|SCL|MSK_CLASSI|MSK_CLOUDS)(?:_B00|_\d\dm)?\.(?:jp2|tiff?|gml)",
        bands=BANDS,
        colours=("B04", "B03", "B02"),
        # L1C has a raster of clouds from baseline 04.00 on, and polygons before it.
        masks={"SCL": "SCL", "MSK_CLASSI": "MSK_CLASSI", "MSK_CLOUDS": "MSK_CLOUDS"},
        nodata=0,
        offset=(r"MTD_MSIL(1C|2A)\.xml", r"_ADD_OFFSET band_id=[^>]*>\s*(-?\d+)"),
    ),
)
