"""Matches the files of many pairs to each other, by what differs between their names."""

import re
from collections.abc import Collection, Iterator, Mapping
from itertools import product
from os.path import commonprefix, isdir, splitext
from pathlib import Path
from typing import NamedTuple

from hcdjax.data.reading.folders import SIDECARS
from hcdjax.data.reading.sources import Place
from hcdjax.errors import InputError

NOT_IMAGES = (*SIDECARS, ".db", ".ini", ".dbf", ".shx", ".cpg", ".aux", ".jpgw", ".pngw", ".bpw", ".csv", ".py")
_WORDS = re.compile(r"\d+|[^\W\d_]+|.", re.S)  # A number is one word.
_DATES_AND_ROLES = re.compile(
    r"(?<!\d)(19|20)\d\d([-_]?\d\d){0,2}(t\d+)?(?!\d)|(?<![a-z])([a-z]{1,2}|img|image|time|date|sentinel)\d(?!\d)"
)
_WILDCARDS = re.compile(r"((?:\*\*/|[*?]|\[[^]]+\])+)")


class Name(NamedTuple):
    """What a pattern's wildcards stand for in a file's path."""

    folder: str
    stem: str


Files = Mapping[Path, Name]


def files_of(pattern: Place) -> Files:
    """The images that a pattern matches. With `**`, a folder is only a way to them."""
    paths = [path for path in pattern.matches() if path.suffix.lower() not in NOT_IMAGES]
    paths = [path for path in paths if path.name.upper() not in ("README", "LICENSE")]
    paths = [path for path in paths if not ("**" in pattern.text and isdir(path))]
    root = next(parent for parent in pattern.path.parents if isdir(parent))
    within = pattern.path.relative_to(root)
    folder, stem = f"{within.parent.as_posix()}/", splitext(within.name)[0]
    return {
        path: Name(_wild_part(folder, f"{path.parent.relative_to(root).as_posix()}/"), _wild_part(stem, path.stem))
        for path in paths
    }


def matched(files: Files, others: Files) -> dict[Path, tuple[Path, Name]]:
    """For each of `files` that has a partner among `others`: that partner, and what their names have in common."""
    (folders, other_folders), (stems, other_stems) = (
        _best_trimming({name[part] for name in files.values()}, {name[part] for name in others.values()})
        for part in range(2)
    )
    ours = _by_key({path: Name(folders[name.folder], stems[name.stem]) for path, name in files.items()})
    theirs = _by_key({path: Name(other_folders[name.folder], other_stems[name.stem]) for path, name in others.items()})
    return {path: (theirs[key], key) for key, path in ours.items() if key in theirs}


def named_after(names: Collection[str], files: Mapping[Path, str]) -> dict[str, Path]:
    """For each name, the file whose text it is, once a prefix and a suffix that all the files share are taken off."""
    trimmings = (keys for keys, lost in _trimmings(set(files.values())) if all(map(str.isdigit, lost)))
    keys = max(trimmings, key=lambda keys: len(set(keys.values()) & set(names)))
    found = _by_key({path: Name("", keys[text]) for path, text in files.items() if keys[text] in names})
    return {key.stem: path for key, path in found.items()}


def _wild_part(pattern: str, text: str) -> str:
    pieces = _WILDCARDS.split(pattern)
    expression = "".join("(.*?)" if i % 2 else re.escape(piece) for i, piece in enumerate(pieces))
    found = re.fullmatch(expression, text, re.I | re.S)
    return "_".join(part.strip("/") for part in (found.groups() if found else [text]) if part.strip("./"))


def _best_trimming(texts: set[str], others: set[str]) -> tuple[dict[str, str], dict[str, str]]:
    """The keys under which most texts match, and of those the longest. Texts that tell nothing apart get empty keys."""

    def merit(both: tuple[dict[str, str], dict[str, str]]) -> tuple[int, int]:
        shared = set(both[0].values()) & set(both[1].values())
        return len(shared), sum(map(len, shared))

    both = product(_trimmings(texts), list(_trimmings(others)))
    best = max(((ours, theirs) for (ours, lost), (theirs, also) in both if lost == also), key=merit)
    is_single = len(texts) == len(others) == 1 and not any(_identifying(_WORDS.findall(x)) for x in texts | others)
    if not merit(best)[0] and (is_single or {""} in (texts, others)):
        return dict.fromkeys(texts, ""), dict.fromkeys(others, "")
    return best


def _trimmings(texts: set[str]) -> Iterator[tuple[dict[str, str], list[str]]]:
    """Each way to take off words that all the texts begin or end with, and which of those could tell places apart."""
    words = {text: _WORDS.findall(text) for text in texts}
    first = next(iter(words.values()), [])
    starts = len(commonprefix(list(words.values())))  # noqa: RUF071
    ends = len(commonprefix([each[::-1] for each in words.values()]))  # noqa: RUF071
    for start, end in product(range(starts + 1), range(ends + 1)):
        keys = {text: "".join(each[start : len(each) - end]) for text, each in words.items()}
        if not (start or end) or all(key.strip("_-. ") for key in keys.values()):
            last = first[len(first) - end :]
            is_date = len(texts) > 1 and last[-1:] in (["0"], ["1"], ["2"])  # As in `x_1` and `x_2`.
            yield keys, _identifying(first[:start]) + _identifying(last[: len(last) - is_date])


def _identifying(words: list[str]) -> list[str]:
    """The names of splits, and the numbers that are no date and no part of a word such as `S1` or `time2`."""
    return re.findall(r"(?<![a-z])(?:train|val|test)|\d+", _DATES_AND_ROLES.sub("_", "".join(words).lower()))


def _by_key(keys: Mapping[Path, Name]) -> dict[Name, Path]:
    paths: dict[Name, Path] = {}
    for path, key in keys.items():
        if paths.setdefault(key, path) != path:
            raise InputError(
                f"{paths[key]} and {path} would belong to the same pair. Give patterns that take only one."
            )
    return paths
