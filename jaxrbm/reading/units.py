"""Units of time, in a header or beside a number: "min", "per hour", "12/h", "0:04:00"."""

import datetime
import math
import re
import unicodedata
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from jaxrbm.errors import InputError
from jaxrbm.reading import clocks
from jaxrbm.reading.numbers import has_percent, number

SECONDS = {
    "millisecond": 1e-3,
    "second": 1.0,
    "minute": 60.0,
    "hour": 3600.0,
    "day": 86400.0,
    "week": 7 * 86400.0,
    "year": 365.25 * 86400,
    "month": math.nan,  # these two have no fixed length, so they serve only where they are the one unit
    "shift": math.nan,
}
_SHORT = {
    "millisecond": "ms msec msecs millis",
    "second": "s sec secs",
    "minute": "m min mins mn",
    "hour": "h hr hrs",
    "day": "d",
    "week": "w wk wks",
    "year": "y yr yrs",
    "month": "mo mth mths",
    "shift": "",
}
_SPELLINGS = {word: name for name, short in _SHORT.items() for word in (name, f"{name}s", *short.split())}
_ADVERBS = {"hourly": "hour", "daily": "day", "weekly": "week", "monthly": "month", "yearly": "year"}
_PARTS_OF_AN_HOUR = {
    r"^half[ -]?hourly$": "per 30 min",
    r"(?:half(?: an)?|(?<=per )1/2)[ -]?(?:hour|hr)\b": "30 min",
    r"quarter(?: of an)?[ -]?(?:hour|hr)\b": "15 min",
}
_TIME = "|".join(sorted(_SPELLINGS, key=len, reverse=True))
_JOB = (
    r"(?:job|part|piece|pc|unit|item|order|customer|cust|patient|call|request|req|visit|arrival|person|server"
    r"|contact|admission|agent)s?|people"
)
_PER = r"(?: ?/ ?| per | an? )"
_DURATION = re.compile(rf"(?P<time>{_TIME})(?P<square> ?\^? ?2| squared)?(?:{_PER}(?:{_JOB})| each)?")
_RATE = re.compile(
    rf"(?:(?:(?:{_JOB}|1|#)?{_PER}|per |an? )(?P<count>\d{{1,4}} ?)?(?P<time>{_TIME})|(?P<inverse>{_TIME}) ?\^? ?-1)"
    rf"(?:{_PER}server)?"
)
_PERCENT_WORD = rf"(?:%|(?<![a-z])(?:per[ _]?cent(?:age)?|pct)(?![a-z])\.?)(?: of (?:{_JOB}))?"
_WIDE_SIGNS = str.maketrans("\uff05\ufe6a\u066a\uff08\uff09", "%%%()")
_IN_PERCENT = rf"(?:(?<![a-z])(?:in|as)[ _]*)?{_PERCENT_WORD}"
_PERCENT_MARK = re.compile(rf"[(\[{{] *{_IN_PERCENT} *[)\]}}]|{_IN_PERCENT}", re.IGNORECASE)
_CLOCK = re.compile(r"(?:(\d{1,6}) days?,? )?(\d{1,6}):([0-5]?\d):([0-5]?\d(?:[.,]\d{1,9})?)", re.ASCII)
_TWO_PARTS = re.compile(r"(\d{1,6}):([0-5]\d)", re.ASCII)
_TERM = re.compile(rf"(\d{{1,9}}(?:\.\d{{1,9}})?) ?({_TIME})\b ?", re.ASCII)
_NUMBER_FIRST = re.compile(r"([+-]?[\d.,][\d.,' ]*(?:e[+-]?\d+)?)(\D.*)", re.DOTALL | re.ASCII)
_UNLIMITED = {"inf", "+inf", "infinity", "infinite", "unlimited", "\u221e"}
_LONGEST = 400  # characters in a cell that can be a number


class Unit(NamedTuple):
    """`factor` times a unit of time to a power: 1 for a time, -1 for a rate, 2 for a variance, 0 for no time.

    `clock` says that a cell such as "4:30" is in this unit and its sixtieths.
    """

    time: str
    power: int
    factor: float = 1.0
    clock: bool = False


PERCENT = Unit("", 0, 0.01)
COUNT = Unit("", 0)
_OTHERS = {
    "mm:ss": Unit("minute", 1, clock=True),
    "m:ss": Unit("minute", 1, clock=True),
    "hh:mm": Unit("hour", 1, clock=True),
    "h:mm": Unit("hour", 1, clock=True),
} | dict.fromkeys(("-", "#", "count", "number", "dimensionless", "hh:mm:ss", "h:mm:ss", "jobs", "places"), COUNT)


class Amount(NamedTuple):
    """A number, with the unit that was written for it, if any was."""

    value: float
    unit: Unit | None = None


def _plain(text: str) -> str:
    text = unicodedata.normalize("NFKC", text).casefold().replace("\u2212", "-")
    return " ".join(text.replace("_", " ").split())


def without_percent(heading: str) -> str | None:
    """A heading such as "Scrap (%)", "% scrap" or "scrap_pct" without its percent. None if it has none."""
    text = re.sub(r"(?<=[a-z])(?=Pct|Percent)", " ", heading[:_LONGEST])
    bare, count = _PERCENT_MARK.subn(" ", text.translate(_WIDE_SIGNS))
    return bare.strip(" _,/\r\n\t") if count else None


def parse_unit(text: str) -> Unit | None:
    """The unit that `text` names, or None."""
    text = _plain(text[:_LONGEST]).strip("()[] ").rstrip(".").removeprefix("in ")
    for pattern, words in _PARTS_OF_AN_HOUR.items():
        text = re.sub(pattern, words, text)
    if without_percent(text) == "":
        return PERCENT
    if text in _OTHERS:
        return _OTHERS[text]
    if text in _ADVERBS:
        return Unit(_ADVERBS[text], -1)
    if found := _DURATION.fullmatch(text):
        return Unit(_SPELLINGS[found["time"]], 2 if found["square"] else 1)
    if (found := _RATE.fullmatch(text)) and int(found["count"] or 1):
        return Unit(_SPELLINGS[found["time"] or found["inverse"]], -1, 1 / int(found["count"] or 1))
    return None


def time_unit(name: object) -> str:
    """The full name of a unit of time."""
    unit = parse_unit(name) if isinstance(name, str) else None
    if unit is None or unit.power != 1:
        raise InputError(f"time_unit must be one of {', '.join(SECONDS)}, not {name!r}")
    return unit.time


def _duration(seconds: float) -> Amount:
    """A time in the largest of hours, minutes and seconds that it reaches."""
    name = "hour" if seconds >= SECONDS["hour"] else "minute" if seconds >= SECONDS["minute"] else "second"
    return Amount(seconds / SECONDS[name], Unit(name, 1))


def amount(cell: object, mark: str | None = ".", unit: Unit | None = None) -> Amount:
    """A cell as a number and a unit. `mark` is the table's decimal mark, and `unit` that of the cell's column."""
    if isinstance(cell, Amount):
        return cell
    if isinstance(cell, datetime.time | datetime.timedelta):
        cell = clocks.clock_of(cell)
    if isinstance(cell, clocks.Clock):
        return _of_clock(cell, unit)
    if isinstance(cell, np.timedelta64):
        return _duration(float(cell / np.timedelta64(1, "s")))
    try:
        value = number(cell, mark)
    except InputError:
        if isinstance(cell, str) and len(cell) <= _LONGEST and (found := _with_unit(_plain(cell), mark, unit)):
            return found
        raise
    if unit and unit.clock and 0 < value < 1:
        raise InputError(
            f"{value:g} is ambiguous under a clock's heading: it may be {value:g} {unit.time}s, or that part of a day, "
            f"which is {1440 * value:g} minutes. Write it with its unit, or as h:mm:ss."
        )
    return Amount(value, COUNT if unit == PERCENT and has_percent(cell) else unit)


def _of_clock(clock: clocks.Clock, heading: Unit | None) -> Amount:
    clocks.check(clock, heading.time if heading else "", bool(heading and heading.clock))
    return _duration(clock.seconds)


def _with_unit(text: str, mark: str | None, unit: Unit | None) -> Amount | None:
    if text in _UNLIMITED:
        return Amount(math.inf)
    if found := _CLOCK.fullmatch(text):
        days, hours, minutes, seconds = (float(part.replace(",", ".")) for part in found.groups("0"))
        clock = clocks.Clock(((days * 24 + hours) * 60 + minutes) * 60 + seconds)
        return _duration(clock.seconds) if days else _of_clock(clock, unit)
    if found := _TWO_PARTS.fullmatch(text):
        if unit is None or not unit.clock:
            raise InputError(
                f"{text!r} is ambiguous: it may be hours and minutes, or minutes and seconds. Write h:mm:ss."
            )
        return Amount(int(found[1]) + int(found[2]) / 60, unit)
    if (found := _NUMBER_FIRST.fullmatch(text)) and (own := parse_unit(found[2])) and own.power:
        return Amount(number(found[1], mark), own)
    spaced = re.sub(r"(?<=[a-z])(?=\d)", " ", text)
    if not _TERM.sub("", spaced) and (terms := _TERM.findall(spaced)):  # such as "1h 30min"
        seconds = sum(float(value) * SECONDS[_SPELLINGS[name]] for value, name in terms)
        return None if math.isnan(seconds) else _duration(seconds)
    return None


def scale(unit: Unit, to: str) -> float:
    """What turns a number in `unit` into one that measures time in the unit `to`."""
    if unit.power == 0 or unit.time == to:
        return unit.factor
    ratio = SECONDS[unit.time] / SECONDS[to]
    if math.isnan(ratio):
        raise InputError(f"{unit.time}s cannot be converted to {to}s, since their length is not fixed. Use one unit.")
    return float(unit.factor * ratio**unit.power)


def calendar_note(used: Collection[str]) -> str | None:
    """A warning if a conversion took a day for 24 hours, which a working day is not."""
    long = sorted(name for name in used if SECONDS[name] >= SECONDS["day"])
    if not long or len(used) == 1:
        return None
    return f"{long[0]}s were converted by the calendar: 24 hours a day, 7 days a week. For working time, use hours."


def plural(unit: str | None) -> str:
    """What follows a time in a sentence: " minutes", or nothing if there is no unit."""
    return f" {unit}s" if unit else ""
