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
  hcdjax --compare=xnet,cae,mine.py --dataset=italy,shuguang [--seeds=3] [--filter=xnet]    a paper's table
  hcdjax --benchmark --config=xnet [--dtypes=bfloat16] [--batches=8,64] [--devices=1,4] [--trace=FOLDER]

--before, --after  a product, image, address, scene.mat:variable, pattern, or files separated by commas
--before_bands, --after_bands   by name or from 1, as B04,B03 or 2-8; --nodata: a value that means no data, or none
--pairs            a folder of many pairs, or patterns BEFORE,AFTER,TRUTH; --train: such pairs, to learn one model from
--area             the part to map: polygons, or west,south,east,north; --zones: polygons to sum the change in
--truth            a raster, polygons or points, for scoring only; --truth_changed, --truth_ignore: its classes
--mask             what to leave out; --noproduct_mask ignores a product's own; --no_change: where nothing changed
--dataset          a named scene, in --data_dir or $HCDJAX_DATA_DIR; --nodownload forbids all network use
--config           a method or config file; --config.FIELD=VALUE changes a setting
--model            a finished run's folder, to apply without training; --tensorboard [--every=N] logs a training
--look_for         darker or brighter maps only that kind of change, such as a flood on radar; default: any
--kinds            the kinds to map, as 1,3; --min_area drops specks, in m²; --hints: places that correct the map
--check            draws this many places to check, for an area with error bars; --checks reads the answers
--review           a finished run's folder, to correct and check its map in the browser; --port fixes the port
--workdir          where results go (default: under runs/); the same command resumes, --overwrite replaces
--distributed      join several hosts, or by hand with --coordinator, --process_count, --process_index"""

_TEXT = (
    "before", "after", "before_bands", "after_bands", "truth", "truth_ignore", "mask", "no_change", "nodata",
    "area", "dataset", "data_dir", "config", "model", "workdir", "coordinator", "look_for", "hints", "review",
    "kinds", "min_area", "checks", "zones", "pairs", "train", "compare", "filter", "dtypes", "batches", "devices",
    "trace", "truth_changed",
)  # fmt: skip
_SWITCHES = {
    "download": True, "product_mask": True, "overwrite": False, "distributed": False, "help": False, "version": False,
    "tensorboard": False, "benchmark": False,
}  # fmt: skip
_READING = "config data_dir download before_bands after_bands truth_changed truth_ignore mask nodata area product_mask"
_ONE_PAIR = "before after truth no_change"
_TIMING = "dtypes batches devices trace"
# The flags that each command takes, and its name in messages.
COMMANDS = {
    "review": (
        f"review port process_count process_index {_READING} {_ONE_PAIR}",
        "--review, which opens a run as it is",
    ),
    "benchmark": (f"benchmark compare dataset workdir before after {_TIMING} {_READING}", "--benchmark"),
    "train": (f"train workdir overwrite tensorboard every {_READING}", "training on a collection"),
    "compare": (
        f"compare pairs dataset train seeds filter model look_for workdir overwrite {_READING} {_ONE_PAIR}",
        "many runs",
    ),
    "run": (
        "dataset model look_for workdir overwrite tensorboard every hints kinds min_area check checks zones port "
        f"distributed coordinator process_count process_index {_READING} {_ONE_PAIR}",
        "a single run",
    ),
}


def parse(arguments: Sequence[str]) -> tuple[flags.FlagValues, dict[str, str]]:
    """The flags, and the `--config.FIELD` settings by field."""
    values, settings, others = flags.FlagValues(), {}, ["hcdjax"]
    for name in _TEXT:
        flags.DEFINE_string(name, None, name, flag_values=values)
    for name in ("process_count", "process_index", "check", "port", "every", "seeds"):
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


def command(values: flags.FlagValues) -> str:
    """Which of `COMMANDS` the flags ask for. A flag that it would ignore is refused."""
    given = {name for name in values if values[name].present}
    has_pairs = given & {"compare", "pairs", "seeds", "filter"} or "," in (values.dataset or "")
    asked = {
        "review": values.review,
        "benchmark": values.benchmark,
        "compare": has_pairs or (values.train and given & {"dataset", "before"}),
        "train": values.train,
    }
    name = next((name for name, is_asked in asked.items() if is_asked), "run")
    taken, title = COMMANDS[name]
    for flag in sorted(given - {*taken.split(), "benchmark", "help", "version"}):
        remedy = "add --benchmark" if flag in _TIMING.split() else "give it to a run's own command"
        raise InputError(f"--{flag} is not for {title}. Leave out --{flag}, or {remedy}.")
    return name


def words(text: str | None) -> list[str]:
    """Those between commas or spaces."""
    return re.findall(r"[^,;\s]+", text or "")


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
