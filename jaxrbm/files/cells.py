"""A workbook's cell as a spreadsheet shows it: its format can make a number a clock, a percentage or a time."""

import datetime
import decimal
from collections.abc import Mapping

from jaxrbm.files import number_formats
from jaxrbm.files.number_formats import Section
from jaxrbm.reading.clocks import Clock, clock_of
from jaxrbm.reading.doubts import doubt
from jaxrbm.reading.grids import Unreadable
from jaxrbm.reading.units import SECONDS, parse_unit, without_percent
from jaxrbm.report.escapes import unescaped
from jaxrbm.shapes import PyTree

_LAST_DAY = 2_958_465  # the end of the year 9999, after which a spreadsheet shows no date


class CellReader:
    """Reads the cells of one workbook.

    Attributes:
        epoch: the date from which the workbook counts days.
        stored_texts: the texts that openpyxl has changed, each with the text as the file stores it.
    """

    def __init__(self, epoch: datetime.datetime, stored_texts: Mapping[str, str]):
        self.epoch = epoch
        self.stored_texts = stored_texts

    def value(self, cell: PyTree) -> object:
        value = cell.value
        if cell.data_type == "e":
            return Unreadable(f"holds the error value {value}. Mend its formula, or type the value.")
        if value is None:
            return ""
        if isinstance(value, str):
            return unescaped(self.stored_texts.get(value, value)).replace("\r\n", "\n").strip()
        number_format = number_formats.LOCAL_FORMATS.get(cell.style_array.numFmtId, cell.number_format)
        if isinstance(value, bool) or number_format == "General":
            return clock_of(value) if isinstance(value, datetime.time | datetime.timedelta) else value
        return self._shown(self._stored_number(value), unescaped(number_format))

    def _stored_number(self, value: object) -> float:
        """The number in the file. openpyxl turns it into a time if the first section of its format is one."""
        from openpyxl.utils.datetime import to_excel

        if isinstance(value, int | float):
            return value
        return float(to_excel(value, self.epoch))  # type: ignore[no-untyped-call]

    def _shown(self, value: float, number_format: str) -> object:
        section = number_formats.section_for(value, number_format)
        if section.is_time:
            return self._time(value, section)
        shown = _with_unit(value, section)
        if value and not isinstance(shown, str) and number_formats.has_clock_by_size(number_format):
            doubt(
                f"the format {number_format!r} shows some numbers as a clock and others as plain numbers, and each was "
                "read as it is shown. If the plain ones are days, give all the format [h]:mm:ss."
            )
        return shown

    def _time(self, days: float, section: Section) -> object:
        from openpyxl.utils.datetime import from_excel

        if abs(days) > _LAST_DAY or (days < 0 and not section.is_elapsed):
            return Unreadable(f"holds {days:g}, which its format cannot show as a time. Format the cell as General.")
        if days >= 1 and not section.is_elapsed:
            return from_excel(days, self.epoch)
        clock = Clock(round(days * SECONDS["day"], 3), section.clock_parts())
        # Under an hour, a clock that names its parts, as "0h04m" does, is no mistyped "minutes:seconds".
        names_its_parts = any(letter.isalpha() for letter in section.literal) and ":" not in section.codes
        if clock.parts == "hm" and names_its_parts and clock.seconds < SECONDS["hour"]:
            return clock._replace(parts="hms")
        return clock


def _with_unit(value: float, section: Section) -> float | str:
    """A number as text with the unit that its format shows, or as it is if that shows none."""
    if "%" in section.codes:
        return f"{decimal.Decimal(repr(value)) * 100:e}%"
    if without_percent(section.words) is not None:
        return f"{value / section.divisor:.17e} %"
    for text in (section.literal.strip(), section.words):
        if (unit := parse_unit(text)) and unit.power:
            return f"{value / section.divisor:.17e} {text}"
    return value
