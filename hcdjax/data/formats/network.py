"""What GDAL may fetch. Without leave to download, that is nothing, whatever a file refers to."""

import os
import re
from pathlib import Path
from xml.etree import ElementTree

from hcdjax.errors import InputError

ONLINE = {
    "GDAL_HTTP_MAX_RETRY": 3,
    "GDAL_HTTP_RETRY_DELAY": 1,
    "GDAL_HTTP_CONNECTTIMEOUT": 30,
    "GDAL_HTTP_TIMEOUT": 300,
}
# No address is allowed, and a request that slips past that meets a proxy which curl cannot speak to.
OFFLINE = {
    "CPL_VSIL_CURL_ALLOWED_FILENAME": "none",
    "GDAL_HTTP_PROXY": "none://none",
    "GDAL_HTTPS_PROXY": "none://none",
}
DRIVERS = {
    "DAAS", "EEDA", "EEDAI", "GTI", "HTTP", "KMLSUPEROVERLAY", "NGW", "OGCAPI", "PLMOSAIC", "PostGISRaster", "STACIT",
    "STACTA", "WCS", "WMS", "WMTS",
}  # fmt: skip
_REMOTE = re.compile(
    r"(https?|ftps?|s3|gs|az|oss|dap4|dods)://|/vsi(curl|s3|gs|az|adls|oss|swift|(web)?hdfs)(_streaming)?[/?]"
    rf"|^(PG|{'|'.join(DRIVERS)}):|^<",  # A service may be described in place.
    re.I,
)
_SERVICE = re.compile(rb"<(GDAL_WMTS|GDAL_WMS|WCS_GDAL|GDALTileIndex|\w*Capabilities|TileMap)|\"stac_version\"")


def is_remote(address: str) -> bool:
    return bool(_REMOTE.search(address)) and not os.path.exists(address)


def forbidden(what: str) -> InputError:
    return InputError(f"{what} needs the network, which --nodownload forbids. Leave that out, or use a local copy.")


def refuse_remote_sources(path: str) -> None:
    """Follows a VRT's sources, and theirs, before GDAL opens any."""
    waiting, seen = [path], set()
    while waiting:
        source = waiting.pop()
        if not os.path.isfile(source) or os.path.realpath(source) in seen:
            continue
        seen.add(os.path.realpath(source))
        with open(source, "rb") as file:
            head = file.read(4096)
        if b"<VRTDataset" in head:
            named = [
                element.text.strip()
                for element in ElementTree.fromstring(Path(source).read_bytes().strip()).iter()
                if element.text and re.search("source(filename|dataset)|dempath|^mdi$", element.tag, re.I)
                if element.tag.lower() != "mdi" or element.get("key", "").upper().endswith(("_DATASET", "_FILE"))
            ]
            if any(map(is_remote, named)):
                raise forbidden(path)
            local = [name.removeprefix("vrt://").partition("?")[0] for name in named]
            waiting += [*local, *(os.path.join(os.path.dirname(source), name) for name in local)]
        elif _SERVICE.search(head) and head.lstrip()[:1] in b"<{":
            raise forbidden(path)
