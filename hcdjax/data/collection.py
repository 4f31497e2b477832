"""Many pairs, which are found in a folder or by patterns, and each opened only when it is asked for."""

import inspect
import logging
import os
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

from hcdjax.data.datasets import SIMULATED, catalogue, load_dataset
from hcdjax.data.reading import open_scene
from hcdjax.data.reading.matching import files_of, matched
from hcdjax.data.reading.sources import Place
from hcdjax.data.scene import Scene
from hcdjax.errors import InputError, unknown

# Folders' names, in lower case and without separators.
DATE_FOLDERS = (
    ("a", "b"),
    ("before", "after"),
    ("t0", "t1"),
    *((f"pre{end}", f"post{end}") for end in ("", "event", "change", "disaster")),
    *(
        (start + first, start + second)
        for start in ("t", "time", "im", "img", "imgs", "image", "images")
        for first, second in ("12", "ab")
    ),
)
TRUTH_FOLDERS = (
    "label", "labels", "truth", "gt", "groundtruth", "change", "changelabel", "changemap", "changemask", "cm",
    "reference", "ref", "target", "targets", "annotation", "annotations", "mask", "masks", "out",
)  # fmt: skip
PATTERNS = '--pairs="BEFORE,AFTER,TRUTH", as in --pairs="s2/*.tif,s1/*.tif,masks/*.png"'
logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Pairs(Sequence[Scene]):
    """A sequence of scenes, which can also be looked up by name. Nothing that was opened is kept."""

    _openers: Mapping[str, Callable[[], Scene]]

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(self._openers)

    def __len__(self) -> int:
        return len(self._openers)

    def __getitem__(self, key: Any) -> Any:
        """A scene for a name or an index, and fewer pairs for a slice or a list of names."""
        if isinstance(key, slice) or not isinstance(key, str | list | tuple):
            key = self.names[key]
        for name in {*([key] if isinstance(key, str) else key)} - self._openers.keys():
            raise unknown("pair", name, self.names)
        if isinstance(key, str):
            return replace(self._openers[key](), name=key)
        return Pairs({name: self._openers[name] for name in key})

    def __iter__(self) -> Iterator[Scene]:
        return (self[name] for name in self.names)

    def __contains__(self, name: object) -> bool:
        return name in self._openers

    def __repr__(self) -> str:
        return f"Pairs({_some(self.names)})"


class PairFiles(NamedTuple):
    folder: str  # Which tells it from others of its name, as a split does.
    name: str
    sources: list[str]  # Before, after, and any truth.


PairsLike = Pairs | Scene | str | os.PathLike[str] | Iterable[Scene | str] | Mapping[str, Any]


def open_pairs(
    source: str | os.PathLike[str],
    after: str | os.PathLike[str] | None = None,
    truth: str | os.PathLike[str] | None = None,
    **reading: Any,
) -> Pairs:
    """Finds many pairs, and opens none yet.

    Args:
        source: A folder in a usual layout, at any depth: `A`, `B` and `label` or their synonyms, or files named
            `NAME_before`, `NAME_after` and `NAME_truth`. For any other layout, a pattern of the before images.
        after, truth: The patterns that go with that one. Their files are matched by what differs in their names.
        reading: The keywords of `open_scene`, for every pair.
    """
    inspect.signature(open_scene).bind("", "", "", **reading)
    texts = [os.path.expanduser(each) for each in (source, after, truth) if each is not None]
    texts = texts[0].split(",") if len(texts) == 1 and not os.path.exists(texts[0]) else texts
    patterns = [Place.of(text) for text in texts]
    if len(texts) == 1 and os.path.isdir(texts[0]):
        found = list(_in_folder(Path(texts[0])))
    elif len(texts) in (2, 3) and (after or not truth) and all(x.is_pattern or os.path.isdir(x.text) for x in patterns):
        found = _by_patterns("", *(x if x.is_pattern else Place(f"{x.text}/**/*") for x in patterns))
    else:
        raise InputError(f"{', '.join(texts)} is neither a folder nor a set of patterns. Give a folder, or {PATTERNS}.")
    if not found:
        raise InputError(
            f"No pairs were found in {', '.join(texts)}. A folder needs the folders A, B and perhaps label, or files "
            f"named NAME_before and NAME_after. For another layout, give {PATTERNS}."
        )
    names = [each.name for each in found]
    if len(set(names)) > 1 and all(re.fullmatch(r"(?i)(.*_)?(B(0\d|1[0-2]|8A)|V[VH]|H[HV])", name) for name in names):
        raise InputError(
            f"{found[0].sources[0]} and the other files are named as bands. Give patterns that match each image's "
            'folder, as in --pairs="*/imgs_1,*/imgs_2,*/cm/cm.png".'
        )
    if not all(names) or len(set(names)) < len(names):
        names = ["/".join(filter(None, each[:2])) or "pair" for each in found]
    labelled = [each for each in found if len(each.sources) == 3]
    example = " with ".join((labelled or found)[0].sources)
    logger.info("Pairs: %d, and %d with a truth. One is %s.", len(found), len(labelled), example)
    openers = [partial(open_scene, *([text] for text in each.sources), **reading) for each in found]
    return _named(sorted(zip(names, openers, strict=True), key=lambda item: item[0]))


def as_pairs(pairs: PairsLike, data_dir: str | None = None, download: bool = True, **reading: Any) -> Pairs:
    """From a folder, patterns, scenes or the names of datasets, or a dict of scenes or of functions that open one."""

    def opener(pair: Any) -> Callable[[], Scene]:
        if isinstance(pair, Scene) or callable(pair):
            return pair if callable(pair) else lambda: pair
        if not is_dataset(pair):
            raise unknown("dataset", str(pair), [*catalogue(), SIMULATED])
        return partial(load_dataset, pair, data_dir, download, **reading)

    if isinstance(pairs, Pairs):
        return pairs
    if isinstance(pairs, Scene) or is_dataset(pairs):
        return as_pairs([pairs], data_dir, download, **reading)  # type: ignore[list-item]
    if isinstance(pairs, str | os.PathLike):
        return open_pairs(pairs, download=download, **reading)
    items = pairs.items() if isinstance(pairs, Mapping) else [(getattr(x, "name", x), x) for x in pairs]
    return _named([(str(name), opener(pair)) for name, pair in items])


def is_dataset(name: object) -> bool:
    return isinstance(name, str) and name in (*catalogue(), SIMULATED)


def _named(openers: Sequence[tuple[str, Callable[[], Scene]]]) -> Pairs:
    by_name: dict[str, Callable[[], Scene]] = {}
    for name, opener in openers:
        if by_name.setdefault(name, opener) is not opener:
            raise InputError(f"Two pairs are named {name!r}. Rename one, or from Python give a dict of scenes by name.")
    if not by_name:
        raise InputError("No pair is given. Name at least one.")
    return Pairs(by_name)


def _in_folder(root: Path) -> Iterator[PairFiles]:
    seen = set()
    for path, folders, files in os.walk(root, followlinks=True):
        seen.add(os.path.realpath(path))
        folders[:] = sorted(
            x for x in folders if not x.startswith((".", "__")) and os.path.realpath(Path(path, x)) not in seen
        )
        within = "/".join(Path(path).relative_to(root).parts)
        plain = {re.sub(r"[\W_]", "", name.lower()): name for name in folders}
        if dates := [both for both in DATE_FOLDERS if set(both) <= plain.keys()]:
            roles = [plain[name] for name in (*dates[0], *[name for name in TRUTH_FOLDERS if name in plain][:1])]
            folders[:] = [name for name in folders if name not in roles]
            roles = roles[:2] + [role for role in roles[2:] if any(x[0] != "." for x in os.listdir(Path(path, role)))]
            if len(roles) == 2 and folders:
                logger.warning(
                    "%s is not taken for the truths. If it holds them, give %s.", Path(path, folders[0]), PATTERNS
                )
            yield from _by_patterns(within, *(Place(f"{path}/{role}/**/*") for role in roles))
        endings = {Path(name).stem.lower().rpartition("_")[2] for name in files if "_" in name and name[0] != "."}
        if endings >= {"before", "after"}:
            roles = ["before", "after", *[role for role in ("truth", "label", "gt") if role in endings][:1]]
            yield from _by_patterns(within, *(Place(f"{path}/*_{role}.*") for role in roles))


def _by_patterns(folder: str, *patterns: Place) -> list[PairFiles]:
    before, *others = (files_of(pattern) for pattern in patterns)
    partners = [matched(before, files) for files in others]
    _refuse_lone(before.keys() - partners[0].keys(), patterns[1])
    for files, found in zip(others, partners, strict=True):
        _refuse_lone(files.keys() - {partner for partner, _ in found.values()}, patterns[0])

    def pair(path: Path) -> PairFiles:
        paths, key = [path, *(found[path][0] for found in partners if path in found)], partners[0][path][1]
        name = path.stem if key.stem and path.stem == paths[1].stem else re.sub("__+", "_", key.stem).strip("_-. ")
        sources = [place._replace(text=str(file)).written for place, file in zip(patterns, paths, strict=False)]
        if sources[0] == sources[1]:
            raise InputError(f"{path} is matched as both the before and the after image. Make the patterns differ.")
        return PairFiles("/".join(filter(None, (folder, key.folder))), name, sources)

    return [pair(path) for path in before]


def _refuse_lone(paths: Collection[Path], partners: Place) -> None:
    if paths:
        raise InputError(
            f"{_some(sorted(map(str, paths)))} {'has' if len(paths) == 1 else 'have'} no partner among "
            f"{partners.name}. Partners' names may differ only in a start and an end that all of a kind share. "
            "Add what is missing, rename it, or move it away."
        )


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:5]) + f" and {len(names) - 5:,} more" * (len(names) > 5)
