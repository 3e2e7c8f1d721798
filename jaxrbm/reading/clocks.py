"""Cells that show a time as a clock does, and whether their heading agrees with them."""

import datetime
from typing import NamedTuple

from jaxrbm.errors import InputError

_SHORT_UNITS = ("minute", "second", "millisecond")


class Clock(NamedTuple):
    """A stored duration, and the parts of it that the cell shows: "hm", "ms", "hms", or "[m]s" with all minutes."""

    seconds: float
    parts: str = "hms"

    def __repr__(self) -> str:
        hours, minutes, seconds = self.split()
        shown = {"hm": (hours, minutes), "ms": (minutes, seconds), "[m]s": (60 * hours + minutes, seconds)}
        first, *others = shown.get(self.parts, (hours, minutes, seconds))
        return ":".join([f"{first:g}", *(f"{part:02g}" for part in others)])

    def split(self) -> tuple[float, float, float]:
        return self.seconds // 3600, self.seconds % 3600 // 60, self.seconds % 60


def clock_of(value: datetime.time | datetime.timedelta) -> Clock:
    """A time that has no format, as from pandas. One of whole minutes is taken to have been typed as h:mm."""
    if isinstance(value, datetime.timedelta):
        return Clock(value.total_seconds())
    seconds = 3600 * value.hour + 60 * value.minute + value.second + value.microsecond / 1e6
    return Clock(seconds, "hm" if value.hour else "hms")


def check(clock: Clock, heading: str, is_clock_heading: bool) -> None:
    """Refuse a cell that has two readings. `heading` is the column's unit of time, or "" if it has none."""
    hours, minutes, seconds = clock.split()
    stored, is_short = clock.seconds / 60, heading in _SHORT_UNITS
    # A spreadsheet stores a typed 4:30 as hours and minutes. From 24:00 on it also shows seconds.
    may_be_typed = clock.parts == "hm" or hours >= 24 or (hours > 0 and is_clock_heading)
    if clock.parts == "ms" and hours:
        other, why = minutes + seconds / 60, "its format hides the hours"
    elif clock.parts in ("hm", "hms") and is_short and may_be_typed and not seconds:
        other, why = stored / 60, f"its heading is in {heading}s"
    elif clock.parts in ("ms", "[m]s") and heading == "hour" and is_clock_heading:
        other, why = stored * 60, "its heading is in hours"
    else:
        return
    if other != stored:
        raise InputError(
            f"{clock!r} is ambiguous: it is stored as {stored:g} minutes, but {why}, so it may mean {other:g} minutes. "
            f"Write it with its unit, as in '{other:g} min'."
        )
