"""How a provider's product is described."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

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
