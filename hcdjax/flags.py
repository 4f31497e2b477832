"""The command line's flags and its help."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress

from absl import flags

from hcdjax.errors import InputError, unknown

HELP = """\
hcdjax maps what changed between two images from different sensors, without labels. See also --version.

  hcdjax --before=s2.tif --after=s1.tif [--truth=t.tif]    your own files, default method
  hcdjax --config=configs/demo.py                          a simulated scene, no download
  hcdjax --config=configs/xnet_texas.py[:paper]            a paper's experiment [at the published schedule]
  hcdjax --config=configs/cae.py --dataset=shuguang --config.seed=1

--before, --after  a product, image, address, scene.mat:variable, pattern, or files separated by commas
--before_bands, --after_bands   the bands to use, by name or from 1, such as B04,B03 or 4,3,2 or 2-8
--area             the part to map: polygons, or west,south,east,north; --zones: polygons to sum the change in
--truth            a raster, polygons or points, for scoring only; --truth_ignore: its unlabelled value
--mask             what to leave out, such as clouds; --noproduct_mask keeps what a product's own mask marks
--no_change        not zero where nothing changed, for a method that can use it
--nodata           a value that means no data, or none; by default the files' own
--dataset          a named scene, in --data_dir or $HCDJAX_DATA_DIR; --nodownload forbids all network use
--config           a method or config file; --config.FIELD=VALUE changes a setting
--model            a finished run's folder, to apply without training; --tensorboard [--every=N] logs a training
--look_for         darker or brighter maps only that kind of change, such as a flood on radar; default: any
--kinds            the kinds of change to map, numbered as in the report: 1,3; --min_area drops specks, in m²
--hints            points or polygons with a `changed` field, or a CSV of them, that correct the map
--check            draws this many places to check, for an area with error bars; --checks reads the answers
--review           a finished run's folder, to correct and check its map in the browser; --port fixes the port
--workdir          where results go (default: under runs/); the same command resumes, --overwrite replaces
--distributed      join several hosts, or by hand with --coordinator, --process_count, --process_index"""

_TEXT = (
    "before", "after", "before_bands", "after_bands", "truth", "truth_ignore", "mask", "no_change", "nodata",
    "area", "dataset", "data_dir", "config", "model", "workdir", "coordinator", "look_for", "hints", "review",
    "kinds", "min_area", "checks", "zones",
)  # fmt: skip
_SWITCHES = {
    "download": True, "product_mask": True, "overwrite": False, "distributed": False, "help": False, "version": False,
    "tensorboard": False,
}  # fmt: skip


def parse(arguments: Sequence[str]) -> tuple[flags.FlagValues, dict[str, str]]:
    """The flags, and the `--config.FIELD` settings by field."""
    values, settings, others = flags.FlagValues(), {}, ["hcdjax"]
    for name in _TEXT:
        flags.DEFINE_string(name, None, name, flag_values=values)
    for name in ("process_count", "process_index", "check", "port", "every"):
        flags.DEFINE_integer(name, None, name, lower_bound=0, flag_values=values)
    for name, default in _SWITCHES.items():
        flags.DEFINE_boolean(name, default, name, flag_values=values)

    remaining = iter(arguments)
    for argument in remaining:
        name, equals, value = argument.partition("=")
        if name.startswith("--config."):
            settings[name.removeprefix("--config.")] = value if equals else next(remaining, "")
        elif name.startswith("--"):
            others.append("--" + re.sub("^no_(?=download|product)", "no", name[2:].replace("-", "_")) + equals + value)
        else:
            others.append("--help" if argument == "-h" else argument)
    try:
        _, *stray = values(others)
    except flags.UnrecognizedFlagError as error:
        raise unknown("flag", f"--{error.flagname}", (f"--{name}" for name in values)) from None
    except flags.Error as error:
        raise InputError(f"{error}. See --help.") from None
    if stray:
        raise InputError(f"{stray[0]!r} belongs to no flag. Write --before=FILE --after=FILE, and quote spaces.")
    for name in (name for name in _TEXT if values[name].value == ""):
        raise InputError(f"--{name} is empty. Give it a value, or leave it out.")
    return values, settings


def bands(text: str | None, flag: str) -> list[int | str]:
    """`4,3,2`, `2-8` or `B04,B8A`, or these mixed."""
    chosen: list[int | str] = []
    for part in filter(None, re.split(r"[,;\s]+", re.sub(r"\s*[-–]\s*", "-", (text or "").strip("()[] ")))):
        match = re.fullmatch(r"(\d{1,4})(?:-(\d{1,4}))?", part)
        if match and int(match[2] or match[1]) >= int(match[1]):
            chosen += range(int(match[1]), int(match[2] or match[1]) + 1)
        elif (name := part.strip("'\""))[:1].isalpha():
            chosen.append(name)
        else:
            raise InputError(f"--{flag} takes band names or numbers from 1, such as VV,VH or 2-8, not {text!r}.")
    return chosen


def kinds(text: str | None) -> list[int] | None:
    """`1,3`, `1-3` or `none`."""
    if text is None:
        return None
    if text.strip().lower() in ("none", "[]"):
        return []
    with suppress(InputError):
        if (chosen := bands(text, "kinds")) and all(isinstance(kind, int) for kind in chosen):
            return list(map(int, chosen))
    raise InputError(f"--kinds takes numbers from the report, such as 1,3, or none, not {text!r}.")


def area(text: str | None) -> float | None:
    """No separator of thousands, which could be a decimal one."""
    if text is None:
        return None
    with suppress(ValueError):
        return 0.0 if text.strip().lower() == "none" else float(text)
    raise InputError(f"--min_area takes a plain number of m², such as 5000, or of pixels, not {text!r}.")


def number(text: str | None, flag: str) -> float | None:
    """`none` becomes NaN, which equals no value."""
    if text is None:
        return None
    with suppress(ValueError):
        return math.nan if text.strip().lower() == "none" else float(text.replace("−", "-"))
    raise InputError(f"--{flag} takes a number or none, not {text!r}.")
