"""Sentinel-1, by ASF's and JPL's product guides. SNAP's own format describes itself: see `formats/dimap.py`."""

from hcdjax.data.products.description import TERRAIN_CORRECTION, Product

POLARISATIONS = ("VV", "HH", "VH", "HV")

PRODUCTS = (
    Product(
        "Sentinel-1 RTC from HyP3",
        # The six letters start with gamma0 or sigma0, and then the unit.
        files=r"(?P<scene>S1[A-D]_(?:[^/]*_)?RTC\d*(?:_[A-Z]_[gs](?P<unit>[pad]))?[^/]*?)_(?P<band>[VH]{2}|ls_map)\.tiff?",
        bands=POLARISATIONS,
        masks={"LS_MAP": "ls_map"},
        nodata=0,
        units={"P": "power", "A": "amplitude", "D": "dB"},
    ),
    Product(
        "OPERA RTC-S1",
        files=r"(?P<scene>OPERA_L2_RTC-S1_[^/]*?)_(?P<band>[VH]{2}|mask)\.tiff?",
        bands=POLARISATIONS,
        masks={"MASK": "layover_shadow_mask"},
        units={"": "power"},
    ),
    Product(
        "raw Sentinel-1",
        files=r"s1[a-d]-\w+-(?:grd|slc)-[vh]{2}-[^/]*\.tiff|S1[A-D]_\w\w_(?:GRD|SLC|RAW)\w*\.SAFE/.*",
        refusal=TERRAIN_CORRECTION,
    ),
)
