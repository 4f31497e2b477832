"""`hcdjax.affinity_prior` against the same equations with a full `jnp.sort`, at window 20 and stride 5."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import hcdjax
from benchmarks import common
from hcdjax.data.statistics import scaled_sample
from hcdjax.experiments.timing import time_calls

WINDOW, STRIDE = 20, 5
BANDS = (1, 1), (1, 3), (7, 10)


def images(side: int, bands: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """A corner of the simulated scene, scaled, with as many mixtures of its bands as are asked for."""
    (before, after, _), _ = scaled_sample(hcdjax.load_dataset("simulated"), hcdjax.load_config("prior"))
    rng = np.random.default_rng(0)

    def mixed(image: np.ndarray, count: int) -> np.ndarray:
        return (image[:side, :side] @ rng.dirichlet(np.ones(image.shape[2]), count).T).astype(np.float32)

    return mixed(before, bands[0]), mixed(after, bands[1])


def corners(side: int) -> list[tuple[int, int]]:
    starts = range(0, side - WINDOW + 1, STRIDE)
    return [(top, left) for top in starts for left in starts]


def windows(image: np.ndarray) -> np.ndarray:
    """[count, WINDOW², C]."""
    cuts = [image[top : top + WINDOW, left : left + WINDOW] for top, left in corners(len(image))]
    return np.reshape(cuts, (len(cuts), WINDOW**2, -1))


def averaged(alphas: np.ndarray, side: int) -> np.ndarray:
    """Each pixel's mean over its windows: [count, WINDOW²] → [side, side]."""
    total, count = np.zeros((2, side, side))
    for (top, left), alpha in zip(corners(side), np.asarray(alphas), strict=True):
        total[top : top + WINDOW, left : left + WINDOW] += alpha.reshape(WINDOW, WINDOW)
        count[top : top + WINDOW, left : left + WINDOW] += 1
    return total / count


@jax.jit
def by_sorting(xs: Array, ys: Array) -> Array:
    def affinity(pixels: Array) -> Array:
        squared = ((pixels[:, None] - pixels[None]) ** 2).sum(axis=-1)
        width = jnp.sqrt(jnp.sort(squared, axis=1)[:, len(pixels) - 1 - len(pixels) // 4]).mean()
        return jnp.exp(-squared / jnp.where(width > 0, width, 1) ** 2)

    return jax.lax.map(lambda xy: jnp.abs(affinity(xy[0]) - affinity(xy[1])).mean(axis=1), (xs, ys), batch_size=8)


def compare(side: int, bands: tuple[int, int], repeats: int) -> dict[str, float]:
    x, y = images(side, bands)
    xs, ys = windows(x), windows(y)
    ours = time_calls(lambda: hcdjax.affinity_prior(x, y, WINDOW, STRIDE), 3 * repeats)
    sorting = time_calls(lambda: by_sorting(xs, ys), repeats)
    error = np.abs(hcdjax.affinity_prior(x, y, WINDOW, STRIDE) - averaged(by_sorting(xs, ys), side)).max()
    return {
        "ms_per_window": 1e3 * ours / len(xs),
        "sorting_ms": 1e3 * sorting / len(xs),
        "ratio": sorting / ours,
        "error": float(error),
    }


def main() -> None:
    parser = common.parser(__doc__, "prior")
    parser.add_argument("--tiny", action="store_true")
    options = parser.parse_args()
    side, repeats = (25, 1) if options.tiny else (60, 2)
    results = {f"{a} and {b}": compare(side, (a, b), repeats) for a, b in BANDS[: 1 if options.tiny else None]}
    common.save(options.output, results)
    common.print_table(
        ["Bands", "ms a window", "with `jnp.sort`", "Ratio", "Largest error"],
        [[k, *v.values()] for k, v in results.items()],
    )


if __name__ == "__main__":
    main()
