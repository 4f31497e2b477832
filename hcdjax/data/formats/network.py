"""Remote files, and messages about them without secrets. Unless downloads are allowed, no reference is followed."""

import logging
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from xml.etree import ElementTree

from hcdjax.errors import HIDDEN, InputError, without_secrets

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


def public(address: str) -> str:
    """Without its login and its query, which may be secret."""
    return re.sub(r"(?<=//)[^/]*@|[?#].*", "", address, flags=re.S)


def unreachable(name: str, error: BaseException) -> InputError:
    """The error's own words may quote any piece of the address, so only its status is passed on."""
    words = f"{error} {error.__cause__ or ''}"
    status = re.search(r"^([45]\d\d) |(?:code|error)\W+([45]\d\d)\b", words, re.I)
    code = status and int(status[1] or status[2])
    unknown = "it is not an image" if re.search("not recognized|supported", words) else "no usable answer"
    remedy = (
        "The server is busy or out of order: run the same command again later."
        if code and (code >= 500 or code in (408, 429))
        else "Check the address, and sign it anew if it has expired. If the server needs a login or serves no ranges, "
        "download the file."
    )
    return InputError(f"{name} cannot be read ({f'HTTP status {code}' if code else unknown}). {remedy}")


def hidden(message: str) -> str:
    """One of GDAL's, which names a file by its address or by the end of that, without secrets."""
    return re.sub(r"[?&]\S+=\S+", f"?{HIDDEN}", without_secrets(message))


def _hide_secrets(record: logging.LogRecord) -> bool:
    if (message := hidden(record.getMessage())) != record.getMessage():
        record.msg, record.args = message, ()
    return True


@contextmanager
def hiding_secrets() -> Iterator[None]:
    """Within the block, what rasterio logs has no secrets. Each block has its own filter, so threads may overlap."""
    loggers = [logging.getLogger(f"rasterio.{name}") for name in ("_env", "_err", "_base", "_io")]
    own_filter = partial(_hide_secrets)
    for logger in loggers:
        logger.addFilter(own_filter)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeFilter(own_filter)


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
