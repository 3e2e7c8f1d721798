"""Numbers as people and spreadsheets write them."""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np

from jaxrbm.errors import InputError

_PLAIN = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([ ',.])\d{3}(\1\d{3})*((?!\1)[.,]\d*)?", re.ASCII)
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}", re.ASCII)  # 1,234 is a thousand or a little over one
_LEADING = re.compile(r"[+-]?[\d.,' ]+(?![\d.,' :])", re.ASCII)  # the number before a unit


def _digits(text: str) -> tuple[str, bool]:
    text = unicodedata.normalize("NFKC", text) if not re.search("[\u00b2\u00b3\u00b9\u2070-\u209f]", text) else text
    text = text.replace("\u2212", "-").replace("\u2019", "'").strip()
    return text.removesuffix("%").strip(), text.endswith("%")


def has_percent(cell: object) -> bool:
    """Whether a cell ends in a percent sign of its own."""
    return isinstance(cell, str) and _digits(cell)[1]


def as_percent(cell: object) -> object:
    """A cell under a heading in percent, as text with the sign."""
    return cell if has_percent(cell) else f"{cell}%"


def decimal_mark(cells: Iterable[str], default: str | None) -> str | None:
    """The mark that the unambiguous numbers use: `default` if there are none, None if they disagree."""
    leading = (_LEADING.match(_digits(cell[:400])[0]) for cell in cells)
    plain = (
        digits
        for found in leading
        if (digits := found[0].strip() if found else "") and _PLAIN.fullmatch(digits) and not _EITHER.fullmatch(digits)
    )
    marks = {mark for digits in plain for mark in ".," if mark in digits}
    return default if not marks else marks.pop() if len(marks) == 1 else None


def number(value: object, mark: str | None = ".") -> float:
    """A number, or its text with either decimal mark, grouped thousands or a percent sign."""
    if isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool):
        if isinstance(value, int) and abs(value) >= 1e308:
            raise InputError("the number is too large")
        return float(value)
    if getattr(value, "shape", None) == () and np.asarray(value).dtype.kind in "iuf":
        return float(np.asarray(value))
    digits, percent = _digits(value) if isinstance(value, str) and len(value) < 400 else ("", False)
    either, grouped = _EITHER.fullmatch(digits), _GROUPED.fullmatch(digits)
    if either and either[1] != mark:
        whole, part = digits.split(either[1])
        raise InputError(
            f"{value!r} is ambiguous: {either[1]!r} may be a decimal mark or separate thousands. "
            f"Write {whole}{part} or {digits}0."
        )
    if grouped and not either:
        digits = digits.replace(grouped[1], "")
    if not _PLAIN.fullmatch(digits):
        raise InputError(f"{str(value)[:60]!r} is not a number")
    mantissa, _, exponent = digits.replace(",", ".").lower().partition("e")
    return float(f"{mantissa}e{int(exponent or 0) - 2 * percent}")  # exact, where dividing by 100 would round
