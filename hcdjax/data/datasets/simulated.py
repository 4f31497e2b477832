"""A generated optical and radar pair with known changes, for the demo, the tests and the benchmarks."""

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

# Red, green, blue and near infrared reflectance; VV and VH backscatter in dB; the texture's strength.
# Radar sees crops and grass alike, so the relation between the sensors is many to one.
COVERS = {
    "water": (0.03, 0.06, 0.10, 0.02, -21.0, -27.0, 0.02),
    "forest": (0.04, 0.11, 0.04, 0.38, -7.0, -12.0, 0.14),
    "crops": (0.10, 0.22, 0.07, 0.50, -11.0, -18.0, 0.06),
    "grass": (0.19, 0.24, 0.11, 0.33, -11.0, -18.0, 0.06),
    "soil": (0.31, 0.24, 0.18, 0.30, -15.0, -23.0, 0.05),
    "town": (0.34, 0.33, 0.35, 0.28, -2.0, -10.0, 0.22),
}
WATER, FOREST, CROPS, GRASS, SOIL, TOWN = range(len(COVERS))
PARCEL = 24  # The typical side of a field, in pixels.
LOOKS = 5


def simulate(
    height: int = 256, width: int = 320, seed: int = 0, changes: bool = True
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Optical reflectance before [H, W, 4], speckled radar intensity after [H, W, 2], and the truth [H, W].

    The changes are a flood, a clear-cut and a building site.
    """
    rng = np.random.default_rng(seed)

    def smooth_noise(sigma: float) -> np.ndarray:
        noise = ndimage.gaussian_filter(rng.standard_normal((height, width)), sigma)
        return noise / noise.std()

    rows, cols = np.mgrid[:height, :width]
    centres = rng.uniform(0, (height, width), (max(12, height * width // PARCEL**2), 2))
    parcel = KDTree(centres).query(np.stack([rows + smooth_noise(4), cols + smooth_noise(4)], axis=-1))[1]
    earlier = rng.choice(len(COVERS), len(centres), p=[0.08, 0.26, 0.22, 0.18, 0.16, 0.10])[parcel]
    earlier[np.abs(rows / height - 0.6 - 0.12 * np.sin(7 * cols / width)) < 0.02] = WATER

    later = earlier.copy()
    events = [(0.68, 0.32, 0.13, WATER), (0.22, 0.72, 0.09, SOIL), (0.20, 0.22, 0.06, TOWN)]
    for row, col, radius, cover in events if changes else ():
        distance = np.hypot(rows / height - row, cols / width - col)
        later[distance < radius * (1 + 0.12 * smooth_noise(6))] = cover

    table, relief = np.array(list(COVERS.values())), smooth_noise(1.5)[..., None]
    optical = table[earlier, :4] * (1 + table[earlier, 6:] * relief) + rng.normal(0, 0.006, (height, width, 4))
    radar = 10 ** (table[later, 4:6] / 10) * np.exp(table[later, 6:] * relief)
    speckle = rng.gamma(LOOKS, 1 / LOOKS, radar.shape)
    return optical.astype(np.float32), (radar * speckle).astype(np.float32), earlier != later
