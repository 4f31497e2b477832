"""A small landscape, and ways to store it."""

import json
import tarfile
import threading
import zipfile
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import rasterio
from affine import Affine
from numpy.testing import assert_array_equal
from rasterio import features
from rasterio.warp import transform_geom
from scipy import ndimage

from tests.helpers import UTM, write_raster

H, W = 48, 60
ROWS, COLS = np.indices((H, W))
_NOISE = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(H, W, 13)), (2, 2, 0))
BANDS = np.interp(_NOISE, (_NOISE.min(), _NOISE.max()), (1200, 5000)).astype(np.uint16)
OTHER = BANDS[..., 12]
POWER = np.float32(np.exp(5 * _NOISE[..., :2] - 3) * np.random.default_rng(1).gamma(4, 0.25, (H, W, 2)))
PATCH = np.zeros((H, W), int)  # Four patches, numbered from 1, on whole pixels of 20, 30 and 60 m.
PATCH[6:12, 6:18], PATCH[6:18, 36:42], PATCH[30:36, 12:24], PATCH[30:42, 42:54] = 1, 2, 3, 4
CLOUD = PATCH > 0


def coded(clear, marks, dtype="uint16"):
    """The clear values in stripes, and the marks in turn on the patches."""
    return np.where(CLOUD, np.resize(marks, 4)[PATCH - 1], np.resize(clear, W)[COLS // 6]).astype(dtype)


def filled(image, value, where=CLOUD):
    return np.where(where.reshape(H, W, *[1] * (image.ndim - 2)), value, image).astype(image.dtype)


def at(row=0, col=0, scale=1):
    return UTM["transform"] @ Affine.translation(col, row) @ Affine.scale(scale)


def write(path, values, names=(), scale=1, **profile):
    """Every `scale`-th pixel, as GeoTIFF or lossless JPEG 2000. Returns the path as text."""
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    if str(path).lower().endswith(".jp2"):
        profile |= {"driver": "JP2OpenJPEG", "quality": 100, "reversible": True}
    write_raster(path, values[::scale, ::scale], **{"transform": at(scale=scale), **profile})
    if names:
        with rasterio.open(path, "r+") as file:
            file.descriptions = names
    return str(path)


def paletted(path, values):
    with rasterio.open(write(path, values), "r+") as file:
        file.write_colormap(1, {value: (value, 255 - value, 9, 255) for value in range(256)})
    return path


def pack(archive, *paths):
    """A zip or tar of files and folders."""
    files = sorted(file for path in map(Path, paths) for file in (path, *path.rglob("*")) if file.is_file())
    if archive.lower().endswith(".zip"):
        with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as target:
            for file in files:
                target.write(file)
    else:
        with tarfile.open(archive, "w:gz" if archive.endswith("gz") else "w") as target:
            for file in files:
                target.add(file, f"./{file}")
    return archive


def outlines(where=CLOUD, crs="EPSG:4326"):
    shapes = features.shapes(where.astype("uint8"), where, transform=UTM["transform"])
    return [transform_geom(UTM["crs"], crs, shape) for shape, _ in shapes]


def geojson(path, geometries, properties=None, encoding="utf-8"):
    rows = zip(geometries, properties or [{}] * len(geometries), strict=True)
    items = [{"type": "Feature", "properties": row, "geometry": geometry} for geometry, row in rows]
    Path(path).write_text(json.dumps({"type": "FeatureCollection", "features": items}), encoding)
    return path


def assert_reads(raster, expected, holes=False):
    """These pixels, and no data in the holes and nowhere else."""
    values, holes = raster.read(), np.broadcast_to(holes, expected.shape[:2])
    assert_array_equal(np.isnan(values).any(axis=-1), holes)
    assert_array_equal(values[~holes], np.atleast_3d(expected)[~holes])


@contextmanager
def serving(answer):
    """A local server's address, and the list of its requests. `answer(path)` gives a status, the content, and
    perhaps headers, of which a Content-Length that is too large cuts the reply short."""
    requests = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            status, content, headers = (*answer(self.path), {})[:3]
            first, _, last = self.headers.get("Range", "bytes=-").removeprefix("bytes=").partition("-")
            part = content[int(first) : int(last) + 1] if first else content
            requests.append(len(part) if self.command == "GET" else 0)
            self.send_response(206 if first and status == 200 else status)
            for header in ({"Content-Length": len(part)} | headers).items():
                self.send_header(*header)
            if first:
                self.send_header("Content-Range", f"bytes {first}-{int(first) + len(part) - 1}/{len(content)}")
            self.end_headers()
            self.wfile.write(part if self.command == "GET" else b"")

        do_HEAD = do_GET

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}", requests
        finally:
            server.shutdown()
