"""Dates as users, cubes and catalogues write them, and whether several are of one acquisition."""

import re
from collections.abc import Collection
from contextlib import suppress
from datetime import UTC, datetime, timedelta

ONE_PASS = timedelta(hours=1)
_DAY = r"\d{4}(?:[-/]\d\d?){0,2}|\d{4}-?\d{4}|\d{6}(?:-\d\d?)?"
_TIME = r"\d\d?(?::\d\d?){1,2}|\d|(?:\d\d){1,3}"
_WRITTEN = re.compile(rf"(?P<day>{_DAY})(?:(?:[T -]|(?<=\d{{8}}))(?P<time>{_TIME}))?")


def fields(text: str) -> tuple[int, ...]:
    """As many of year, month, day, hour, minute and second as are written, or none if that is no date.

    They are not checked against a calendar, since a climate model's may have a 30th of February.
    """
    if re.fullmatch(r"\d{7}", text):  # A year, and the day's number in it.
        with suppress(ValueError):
            return datetime.strptime(text, "%Y%j").timetuple()[:3]
    if not (found := _WRITTEN.fullmatch(text)):
        return ()
    day, time = re.findall(r"^\d{4}|\d\d?", found["day"]), re.findall(r"\d\d?", found["time"] or "")
    return () if time and len(day) < 3 else tuple(map(int, day + time))


def instant(text: str | None) -> datetime | None:
    """In UTC, which is also taken where no zone is written. None for what does not name a day."""
    with suppress(ValueError, TypeError):
        moment = datetime.fromisoformat(str(text).upper())
        return moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)
    with suppress(ValueError, TypeError):
        return datetime(*fields(text or ""), tzinfo=UTC)  # type: ignore[misc, arg-type]
    return None


def differing(moments: Collection[datetime | None]) -> str:
    """Their days as a list for a message, or nothing if those that are known lie in one day or in one pass."""
    known = sorted(filter(None, moments))
    days = sorted({moment.date().isoformat() for moment in known})
    if len(days) < 2 or known[-1] - known[0] <= ONE_PASS:
        return ""
    return ", ".join(days[:8]) + ", …" * (len(days) > 8)
