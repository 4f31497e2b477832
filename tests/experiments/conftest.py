import numpy as np
import pytest
from scipy import ndimage


def write_tiles(folder, seeds):
    """The after image follows the before image, except in a faintly brighter box."""
    for seed in seeds:
        rng, changed = np.random.default_rng(seed), np.zeros((48, 64), bool)
        changed[4 + 2 * seed : 20 + 2 * seed, 5 * seed : 20 + 5 * seed] = True
        before = 7 * ndimage.gaussian_filter(rng.normal(size=(48, 64, 2)), (2, 2, 0))
        after = 2 * changed - before[..., 0] + 0.7 * rng.normal(size=changed.shape)
        for role, values in {"A": before, "B": after, "label": changed}.items():
            (folder / role).mkdir(parents=True, exist_ok=True)
            np.save(folder / role / f"tile{seed}.npy", values)
    return folder


@pytest.fixture
def tiles(tmp_path):
    return write_tiles(tmp_path / "tiles", (1, 2, 3))
