"""Finds, downloads and opens the named scenes of `datasets.toml`."""

import logging
import os
import tomllib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, partial
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from hcdjax.data.datasets.download import DownloadError, fetch
from hcdjax.data.raster import Raster, from_array
from hcdjax.data.reading import open_scene
from hcdjax.data.reading.labels import mask_on
from hcdjax.data.scene import Scene
from hcdjax.data.statistics import scaled_sample
from hcdjax.errors import InputError, unknown
from hcdjax.pair import Pair
from hcdjax.runtime.files import cache_folder, sha256

SIMULATED = "simulated"
logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Edition:
    """One entry of `datasets.toml`, which explains the fields."""

    about: str
    credit: str
    before: str
    after: str
    truth: str | None = None
    unchanged: str | None = None
    truth_ignore: float | None = None
    reduce: int = 1
    folder: str | None = None
    obtain: str = ""
    files: dict[str, dict[str, str]] = field(default_factory=dict)

    @property
    def file_names(self) -> list[str]:
        sources = filter(None, (self.before, self.after, self.truth, self.unchanged))
        return sorted({source.partition(":")[0] for source in sources} | set(self.files))


@cache
def catalogue() -> dict[str, list[Edition]]:
    entries = tomllib.loads(files(__name__).joinpath("datasets.toml").read_text(encoding="utf-8"))

    def edition(same_as: str | None = None, **fields: Any) -> Edition:
        return Edition(**entries[same_as][0], folder=same_as) if same_as else Edition(**fields)

    return {name: [edition(**fields) for fields in editions] for name, editions in entries.items()}


def load_dataset(
    name: str, data_dir: str | os.PathLike[str] | None = None, download: bool = True, **reading: Any
) -> Scene:
    """A named dataset from `data_dir`, `$HCDJAX_DATA_DIR` or the cache, in its best edition that is there.

    `reading` goes to `open_scene`.
    """
    if name == SIMULATED:
        from hcdjax.data.datasets.simulated import simulate

        before, after, truth = simulate()
        scene = open_scene(before, after, **{"truth": truth, **reading})
        recipe = None if reading else {"dataset": name}
        return replace(scene, name=name, description="A simulated scene, not real imagery.", recipe=recipe, reread=None)
    if name == "floods":
        raise InputError(f"'floods' is ten tiles. Choose one: {', '.join(n for n in catalogue() if name in n)}.")
    if name not in catalogue():
        raise unknown("dataset", name, [*catalogue(), SIMULATED])
    editions = catalogue()[name]
    root = Path(data_dir or os.environ.get("HCDJAX_DATA_DIR") or cache_folder() / "data").expanduser()
    places = [(each, root / (each.folder or name)) for each in editions]
    present = ((each, at) for each, at in places if all((at / file).is_file() for file in each.file_names))
    edition, folder = next(present, places[-1])
    for file in edition.file_names:
        _provide(folder / file, edition, download)
    scene = _open(name, edition, folder, {**reading, "download": download})
    given = scene.recipe and {key: value for key, value in scene.recipe.items() if key in (*reading, "download")}
    return replace(scene, recipe=given and {"dataset": name, "data_dir": str(root.absolute()), **given})


def labelled_sample(name: str, config: ConfigDict) -> tuple[Pair, Callable[[], np.ndarray] | None]:
    """A named dataset, sampled and scaled as `config` says, and a function that reads any truth there."""
    scene = load_dataset(name, config.data_dir, config.download)

    def labels(truth: Raster) -> np.ndarray:
        return scene.sample(config.sample_pixels, lambda window: [truth.read(window)[..., 0]])[0]

    return scaled_sample(scene, config)[0], partial(labels, scene.truth) if scene.truth else None


def _provide(path: Path, edition: Edition, download: bool) -> None:
    known = edition.files.get(path.name)
    if path.is_file():
        if known and sha256(path) != known["sha256"]:
            raise InputError(f"{path} does not match its checksum. Delete it, and it is downloaded again.")
        return
    cause = "has no address to download it from" if not known else "--nodownload forbids fetching it"
    if known and download:
        logger.info("Downloading %s.", path.name)
        try:
            return fetch(known["url"], known["sha256"], path)
        except DownloadError as error:
            cause = str(error)
    raise InputError(
        f"{path.name} is missing, and {cause}. Get it from {known['url'] if known else edition.obtain} and save it "
        f"as {path}, or point --data_dir at your copy. --config=configs/demo.py needs no data."
    )


def _open(name: str, edition: Edition, folder: Path, reading: dict[str, Any]) -> Scene:
    before, after, truth = (source and [folder / source] for source in (edition.before, edition.after, edition.truth))
    scene = open_scene(before, after, **{"truth": truth, "truth_ignore": edition.truth_ignore, **reading})
    if scene.truth and edition.unchanged and "truth" not in reading:
        unchanged, changed = mask_on(scene.before, [], [folder / edition.unchanged], False, marks=True), scene.truth
        known = np.where((changed.read() == 1) | (unchanged.read() == 1), changed.read(), np.nan)
        scene = replace(
            scene, truth=replace(changed, fetch=lambda at: known[at.slices], files=changed.files + unchanged.files)
        )
    if edition.reduce > 1:
        reduced = {role: _reduced(raster, edition.reduce) for role, raster in scene.rasters.items()}
        labels = {role: raster.mapped(np.round) for role, raster in reduced.items() if role not in ("before", "after")}
        scene = replace(scene, **reduced | labels)  # type: ignore[arg-type]
    return replace(scene, name=name, reread=None, description=f"{edition.about}. Credit: {edition.credit.rstrip('.')}.")


def _reduced(raster: Raster, factor: int) -> Raster:
    height, width = raster.grid.height // factor, raster.grid.width // factor
    blocks = raster.read()[: height * factor, : width * factor].reshape(height, factor, width, factor, -1)
    return from_array(blocks.mean(axis=(1, 3)), raster.name, raster.files, bands_first=False)
