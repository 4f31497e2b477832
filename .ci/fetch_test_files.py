"""Fetches the public files that some tests read: the named datasets, and rasters from other projects' tests.

HCDJAX_DATA_DIR=FOLDER python .ci/fetch_test_files.py
"""

import os
import sys
from pathlib import Path

from hcdjax.data.datasets import catalogue
from hcdjax.data.datasets.download import DownloadError, fetch

HOST = "https://raw.githubusercontent.com"
# Each file's SHA-256, by its repository, commit and folder. rasterio's are CC0, SciPy's BSD and TorchGeo's MIT.
RASTERS = {
    "rasterio/rasterio/9709d1fc/tests/data": {
        "rgb-byte-tenth.tif": "99f4487673575c31900e401391814e05ac8bf9e0cb7b1d58657860cb6803ed2f",
        "float_raster_with_nodata.tif": "fc4ae16c1be0fc7df32890ee7abe9e522fa5b8508872a3638e8a5545d9d9d692",
        "RGBA.uint16.tif": "1cb27e68f5ac0c2d18e5a0adcd735f4eee69cea438e23ed39460d9b69342cf61",
        "RGB2.byte.tif": "c29937a6f4ce840d9980b3888554932b04913e54fb5138ab920a27f31e8e7fff",
        "RGB2.byte.tif.msk": "a4f618b98289776437d8f1049e22a2483343b6dc1608f080dcba3c7af5e0727f",
        "goes.tif": "0973fde9869b9f251c42313b5bea9147dabc156d9509c3efca8f1b709faecef4",
        "cogeo.tif": "5ed4ebcb1681573d4c23e10ecb528513d2c999e0d5b42456b3dd27a0be0b8622",
        "rgb_deflate.tif": "498909dfa648c4f03ac8e5e541a8c203579c2aa640308f2b1f0e6968b95319c8",
        "rotated.tif": "8db2c11a0497d782c2da649e7f7d6e7753bc6614bae67fb291512217ab220883",
    },
    "scipy/scipy/3dbf660a91/scipy/io/matlab/tests/data": {
        "test3dmatrix_7.4_GLNX86.mat": "4bf49ddecc68ac377cb59e42c43e7f27cbd76df724b0b5b3854418e5bf362fd8",
        "testhdf5_7.4_GLNX86.mat": "66855b1a4dfcfcc0a9a59d0b46be8e134ec72fc641e2b1d780c8fd2f05018068",
    },
    "microsoft/torchgeo/7ea0616de/tests/data/sentinel2/"
    "S2A_MSIL1C_20220412T162841_N0400_R083_T16TFM_20220412T202300.SAFE/GRANULE/"
    "L1C_T16TFM_A035544_20220412T163959/IMG_DATA": {
        "T16TFM_20220412T162841_B04.jp2": "e3905cea6b0a38d41165dbec13647fe163ba8b92456a441fc1db78bbcd8e3d84",
    },
    "microsoft/torchgeo/7ea0616de/tests/data/seasonet/fall/grid1/32UME_20180418T104021_53_928425_7_503876": {
        "32UME_20180418T104021_53_928425_7_503876_20m.tif": (
            "c08884d63ffb51d0d863602a757258a0f7100620b5efe82f85c4c014eaaf7c24"
        ),
    },
}


def main() -> int:
    if not (folder := os.environ.get("HCDJAX_DATA_DIR")):
        sys.exit("Set HCDJAX_DATA_DIR to the folder that the files go in.")
    wanted = {
        Path(edition.folder or name, file): (known["url"], known["sha256"])
        for name, editions in catalogue().items()
        for edition in editions
        for file, known in edition.files.items()
    }
    for place, files in RASTERS.items():
        wanted |= {Path("rasters", file): (f"{HOST}/{place}/{file}", sha256) for file, sha256 in files.items()}
    failed = 0
    for path, (url, sha256) in wanted.items():
        try:
            fetch(url, sha256, Path(folder).expanduser() / path)
        except DownloadError as error:
            failed += 1
            print(f"{path} is missing, and {error}: {url}")
    print(f"{len(wanted) - failed} of {len(wanted)} files are in {folder}.")
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())
