"""Chooses one date of a cube, in whatever format."""

import logging
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from hcdjax.data import dates
from hcdjax.errors import InputError

TIME = re.compile(r"t|\w*time|dates?", re.I)
SHOWN = 12
logger = logging.getLogger(__name__)


def as_text(times: Iterable[Any]) -> list[str]:
    """In ISO's form, to the second."""
    return [str(time).replace(" ", "T")[:19] for time in times]


def decoded(numbers: Sequence[float], attributes: dict[str, str]) -> list[str]:
    """Times that are stored as "days since" and the like."""
    import xarray  # Slow to import, and seldom needed.

    return as_text(xarray.decode_cf(xarray.Dataset({"at": ("n", np.array(numbers), attributes)}))["at"].values)


def undated(name: str, date: str) -> InputError:
    return InputError(f"{name} has no dates. Leave out @{date}.")


def on_date(times: Sequence[str], wanted: str | None, name: str, advice: str) -> list[int]:
    """The indices of the one time within the year, month, day or minute `wanted`. `advice` has {} for a date."""
    matching = {time for time in times if not wanted or _is_within(time, wanted)}
    if len(matching) == 1:
        return [i for i, time in enumerate(times) if time in matching]
    offered = sorted(matching or set(times))
    days = [time[:10] for time in offered]
    offered = days if len(set(days)) == len(days) else offered
    shown = offered if len(offered) <= SHOWN else [*offered[: SHOWN - 2], "…", offered[-1]]
    fault = f"holds {len(offered)} dates" if matching else f"has no date {wanted}. It holds"
    raise InputError(f"{name} {fault}: {', '.join(shown)}. Choose one date, as by {advice.replace('{}', offered[0])}.")


def log_taken(name: str, times: Iterable[str]) -> None:
    for time in sorted(set(times)):
        logger.info("%s: the date %s is taken.", name, time.removesuffix("T00:00:00"))


def _is_within(time: str, wanted: str) -> bool:
    """A time without units is a plain number, which must be named as it is."""
    own, asked = (dates.fields(each.removesuffix(".0")) for each in (time, wanted))
    return time.removesuffix(".0") == wanted or (bool(asked) and (*own, 0, 0, 0)[: len(asked)] == asked)
