"""Wall time and peak memory of the whole command on generated pairs: 4 optical bands against 2 of radar.

With --zipped, they are a Sentinel-2 L2A zip of ten JPEG 2000 bands and a Sentinel-1 RTC zip, both at 10 m.
"""

import json
import math
import os
import subprocess
import sys
import tempfile
import time
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from affine import Affine

from benchmarks import common
from hcdjax.config import DEFAULT_METHOD
from hcdjax.data.datasets.simulated import simulate

BLOCK = 512
LANDSCAPES = 12
SENTINEL2 = "S2A_MSIL2A_20210714T101031_N0500_R022_T33TUL_20230203T120918"
SENTINEL1 = "S1A_IW_20210726T051230_DVP_RTC10_G_gpuned_91C4"


def write_pair(folder: Path, side: int) -> dict[str, Path]:
    """Tiled GeoTIFFs, pieced together from a few simulated landscapes, turned at random."""
    rng, landscapes = np.random.default_rng(0), [simulate(BLOCK, BLOCK, seed) for seed in range(LANDSCAPES)]
    grid = {"height": side, "width": side, "crs": "EPSG:32633", "transform": Affine(10, 0, 4e5, 0, -10, 5e6)}
    layout = {
        "driver": "GTiff",
        "tiled": True,
        "blockxsize": BLOCK,
        "blockysize": BLOCK,
        "bigtiff": "if_safer",
        **grid,
    }
    with (
        rasterio.open(folder / "before.tif", "w", count=4, dtype="uint16", **layout) as before,
        rasterio.open(folder / "after.tif", "w", count=2, dtype="float32", **layout) as after,
        rasterio.open(folder / "truth.tif", "w", count=1, dtype="uint8", **layout) as truth,
    ):
        for _, window in before.block_windows():
            (optical, radar, changed), turns = landscapes[rng.integers(LANDSCAPES)], rng.integers(4)
            for file, values in ((before, 1e4 * optical + 1000), (after, radar), (truth, changed[..., None])):
                block = np.rot90(values, turns)[: window.height, : window.width]
                file.write(np.moveaxis(block, -1, 0).astype(file.dtypes[0]), window=window)
    return {name: folder / f"{name}.tif" for name in ("before", "after", "truth")}


def write_products(folder: Path, side: int) -> dict[str, Path]:
    """The same pair as its providers pack it. The six 20 m bands are mixtures of the four, and 1 % is under cloud."""
    plain, rng = write_pair(folder, side), np.random.default_rng(0)
    zips = {"before": folder / f"{SENTINEL2}.zip", "after": folder / f"{SENTINEL1}.zip"}

    def add(archive: zipfile.ZipFile, name: str, values: np.ndarray, metres: int, **profile: Any) -> None:
        size = {"height": len(values), "width": len(values), "count": 1, "dtype": values.dtype}
        grid = {"crs": "EPSG:32633", "transform": Affine(metres, 0, 4e5, 0, -metres, 5e6)}
        with rasterio.open(folder / "member", "w", **size, **grid, **profile) as file:
            file.write(values, 1)
        archive.write(folder / "member", name)

    jpeg2000 = {"driver": "JP2OpenJPEG", "codec": "JP2", "reversible": True, "quality": 100}
    images = f"{SENTINEL2}.SAFE/GRANULE/L2A_T33TUL/IMG_DATA/R{{1}}m/T33TUL_20210714T101031_{{0}}_{{1}}m.jp2"
    with rasterio.open(plain["before"]) as source, zipfile.ZipFile(zips["before"], "w") as archive:
        for number, band in enumerate(("B02", "B03", "B04", "B08"), 1):
            add(archive, images.format(band, 10), source.read(number), 10, **jpeg2000)
        coarse = source.read(out_shape=(4, *[-(-side // 2)] * 2))
        for band in ("B05", "B06", "B07", "B8A", "B11", "B12"):
            mixed = sum(np.float32(weight) * each for weight, each in zip(rng.dirichlet([1] * 4), coarse, strict=True))
            add(archive, images.format(band, 20), np.uint16(mixed), 20, **jpeg2000)
        classes = np.full(coarse.shape[1:], 4, np.uint8)
        classes[side // 10 : 3 * side // 20, side // 10 : 3 * side // 20] = 9
        add(archive, images.format("SCL", 20), classes, 20, **jpeg2000)
    deflated = {"compression": zipfile.ZIP_DEFLATED, "compresslevel": 1}
    with rasterio.open(plain["after"]) as source, zipfile.ZipFile(zips["after"], "w", **deflated) as archive:
        for band, values in (("VV", source.read(1)), ("VH", source.read(2)), ("ls_map", np.ones(source.shape, "u1"))):
            add(archive, f"{SENTINEL1}/{SENTINEL1}_{band}.tif", values, 10, driver="GTiff", tiled=True, nodata=0)
    for path in (plain["before"], plain["after"], folder / "member"):
        path.unlink()
    return plain | zips


def write_apart(folder: Path, side: int, zipped: bool) -> dict[str, Path]:
    """In a process of its own, since a child's peak memory starts from that of its parent."""
    return common.apart("large_scenes", "write_products" if zipped else "write_pair", folder, side)


def measure(folder: Path, inputs: dict[str, Path], method: str) -> dict[str, float]:
    """With empty caches, so that compiling counts."""
    files = [f"--{name}={path}" for name, path in inputs.items()]
    command = [
        sys.executable,
        "-m",
        "hcdjax.main",
        *files,
        f"--config={method}",
        f"--workdir={folder / 'run'}",
    ]
    start = time.perf_counter()
    process = subprocess.Popen(
        command, env={**os.environ, "HCDJAX_CACHE_DIR": str(folder / "cache")}, stdout=sys.stderr
    )
    _, status, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - start
    if status:
        raise SystemExit(f"{method} failed.")
    kappa = json.loads((folder / "run" / "metrics.json").read_text())["kappa"]
    return {"seconds": round(seconds), "peak_gb": common.peak_gb(usage), "kappa": kappa}


def main() -> None:
    parser = common.parser(__doc__, "large_scenes")
    parser.add_argument("--megapixels", type=float, nargs="+", default=[1, 10, 120.56])
    parser.add_argument("--method", default=DEFAULT_METHOD)
    parser.add_argument("--zipped", action="store_true")
    options = parser.parse_args()
    journal, rows = common.Journal(options.output), []
    for side in (round(math.sqrt(1e6 * megapixels)) for megapixels in options.megapixels):

        def run(side: int = side) -> dict[str, float]:
            with tempfile.TemporaryDirectory() as folder:
                inputs = write_apart(Path(folder), side, options.zipped)
                return measure(Path(folder), inputs, options.method)

        key, size = f"{options.method}|{side}{'|zipped' * options.zipped}", f"{side:,}²{', zipped' * options.zipped}"
        rows.append([f"`{options.method}`", size, *journal.get(key, run).values()])
    common.print_table(["Method", "Pixels", "Seconds", "Peak GB", "Kappa"], rows)


if __name__ == "__main__":
    main()
