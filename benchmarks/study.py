"""Fetches the study pairs of study.toml into a folder for each group, as `--folders` takes them.

    python -m benchmarks.study FOLDER [--groups floods unchanged]

A pair is kept only if its pixels are those that the docs' figures rest on. The same command goes on where it stopped.
The status is 1 if a pair failed or differs.
"""

import argparse
import hashlib
import sys
import tomllib
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from urllib.parse import quote

import numpy as np
from PIL import Image

from hcdjax.data.datasets.download import DownloadError, fetch
from hcdjax.runtime.files import atomic_write

TABLE = Path(__file__).with_suffix(".toml")
HOST = "https://raw.githubusercontent.com"
ROLES = ("before", "after", "truth")


@dataclass(frozen=True)
class StudyPair:
    """One pair of `study.toml`, which explains the fields."""

    group: str
    name: str
    digest: str
    repository: str
    commit: str
    paths: dict[str, str]  # In the repository, by role.
    modes: tuple[str, ...]
    centre: int | None
    unknown: str

    def files(self, root: Path) -> list[Path]:
        return [root / self.group / f"{self.name}_{role}.png" for role in ROLES]


def study_pairs() -> list[StudyPair]:
    table = tomllib.loads(TABLE.read_text(encoding="utf-8"))
    sources = table.pop("sources")
    return [
        StudyPair(
            group,
            entry.get("name", "{}").format(key),
            digest,
            sources[entry["source"]]["repository"],
            sources[entry["source"]]["commit"],
            {role: entry[role].format(key) for role in ROLES if role in entry},
            tuple(entry.get("modes", ())),
            entry.get("centre"),
            entry.get("unknown", ""),
        )
        for group, entries in table.items()
        for entry in entries
        for key, digest in map(str.split, entry["pairs"])
    ]


def pixel_digest(images: Iterable[np.ndarray]) -> str:
    """Of images [H, W] or [H, W, C] of whole numbers. It depends on their shapes and values alone."""
    digest = hashlib.sha256()
    for image in map(np.atleast_3d, images):
        digest.update(np.array(image.shape, "<u4").tobytes() + image.astype("<u2").tobytes())
    return digest.hexdigest()[:12]


def provide(pair: StudyPair, root: Path) -> tuple[str, str]:
    """What became of the pair, in a word or two, and why."""
    if pair.unknown:
        return "not fetchable", f"{pair.unknown}. See {pair.repository} on GitHub"
    if _is_there(pair, root):
        return "already there", ""
    try:
        images = _converted(pair, {role: _download(pair, path) for role, path in pair.paths.items()})
        if pixel_digest(images) != pair.digest:
            return "different", "its pixels are not those of the study, so it is not kept"
        (root / pair.group).mkdir(exist_ok=True)
        for image, file in zip(images, pair.files(root), strict=True):
            with atomic_write(file) as opened:
                Image.fromarray(image).save(opened, "png")
    except (DownloadError, OSError) as error:
        return "failed", str(error)
    return "fetched", ""


def _is_there(pair: StudyPair, root: Path) -> bool:
    try:
        return pixel_digest(np.asarray(_read(file)) for file in pair.files(root)) == pair.digest
    except OSError:
        return False


def _read(file: Path) -> Image.Image:
    with Image.open(file) as image:
        return image.copy()


def _download(pair: StudyPair, path: str) -> Image.Image:
    url = f"{HOST}/{pair.repository}/{pair.commit}/{quote(path)}"
    with TemporaryDirectory() as scratch:
        file = Path(scratch, Path(path).name)
        try:
            fetch(url, None, file)
            return _read(file)
        except DownloadError as error:
            raise DownloadError(f"{url}: {error}") from error
        except OSError as error:
            raise DownloadError(f"{url}: it is not a whole picture") from error


def _converted(pair: StudyPair, published: dict[str, Image.Image]) -> list[np.ndarray]:
    """Before, after and truth, as uint8. The truth is 0 or 255, even where it was published as a JPEG."""
    before, after = (np.asarray(published[role].convert(mode)) for role, mode in zip(ROLES, pair.modes, strict=False))
    marks = np.asarray(published["truth"].convert("L")) if "truth" in published else np.zeros(before.shape[:2])
    images = [before, after, np.uint8(255) * (marks > marks.max() / 2)]
    return [_centre(image, pair.centre) for image in images] if pair.centre else images


def _centre(image: np.ndarray, side: int) -> np.ndarray:
    top, left = ((length - side) // 2 for length in image.shape[:2])
    return image[top : top + side, left : left + side]


def main(arguments: list[str] | None = None) -> int:
    pairs = study_pairs()
    groups = list(dict.fromkeys(pair.group for pair in pairs))
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--groups", nargs="+", choices=groups, default=groups, metavar="GROUP", help=", ".join(groups))
    options = parser.parse_args(arguments)
    try:
        options.folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"The pairs cannot go in {options.folder}: {error.strerror}. Name another folder.")
    counts: Counter[str] = Counter()
    for pair in (pair for pair in pairs if pair.group in options.groups):
        outcome, reason = provide(pair, options.folder)
        counts[outcome] += 1
        print(f"{pair.group}/{pair.name}: {outcome}" + f": {reason}." * bool(reason), flush=True)
    print(", ".join(f"{count} {outcome}" for outcome, count in counts.items()) + ".")
    if counts["failed"]:
        print("The same command tries the failed ones again.")
    return int(counts["failed"] + counts["different"] > 0)


if __name__ == "__main__":
    sys.exit(main())
