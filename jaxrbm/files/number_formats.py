"""What a workbook's number format makes of a number: a clock, a date, a percentage or a time with its unit."""

import dataclasses
import functools
import operator
import re
from typing import NamedTuple

# The built-in formats that depend on the language, which a file names only by their number (ECMA-376, 18.8.30).
# Some are a clock in China or Taiwan and a date in Japan or Korea. Less than a day is never a date.
LOCAL_FORMATS = {
    **dict.fromkeys((27, 28, 29, 30, 31, 36, 50, 51, 54, 57, 58, 71, 72, 73, 74, 81), "yyyy-mm-dd"),
    **dict.fromkeys((32, 34, 52, 55), 'h"h"mm"m"'),
    **dict.fromkeys((33, 35, 53, 56), 'h"h"mm"m"ss"s"'),
    67: "0%",
    68: "0.00%",
    75: "h:mm",
    76: "h:mm:ss",
    77: "yyyy-mm-dd h:mm",
    78: "mm:ss",
    79: "[h]:mm:ss",
    80: "mm:ss.0",
}
_THAI_CODES = str.maketrans("\u0e0a\u0e19\u0e17\u0e27\u0e14\u0e1b", "hmsdmy")
_TOKEN = re.compile(r'"[^"]*"?|\[[^]]*]|[\\_*].|general|am/pm|a/p|e[+-]|.', re.IGNORECASE | re.DOTALL)
_CONDITION = re.compile(r"\[(<=|>=|<>|<|>|=)\s*([+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)\s*]", re.IGNORECASE)
_COMPARISONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "=": operator.eq,
    "<>": operator.ne,
}


class Condition(NamedTuple):
    comparison: str
    bound: float

    def holds(self, value: float) -> bool:
        return bool(_COMPARISONS[self.comparison](value, self.bound))


@dataclasses.dataclass
class Section:
    """The part of a format that shows some of the numbers.

    Attributes:
        codes: what stands for the number, in lower case, such as "0.0%" or "[h]:mm".
        literal: the text that is shown beside the number.
        condition: which numbers it shows, if it says so itself.
    """

    codes: str = ""
    literal: str = ""
    condition: Condition | None = None

    @property
    def has_digits(self) -> bool:
        """Whether it shows the number itself. The zeros in "ss.00" are parts of a second."""
        return bool(re.search("[0#?]", re.sub(r"(?<=[s\]])[.,]0+", "", self.codes)))

    @property
    def is_time(self) -> bool:
        """Whether it shows the number as a clock or a date."""
        return not self.has_digits and bool(re.search("[ymdhs]", self.codes))

    @property
    def is_elapsed(self) -> bool:
        """Whether its clock runs on past 24 hours."""
        return "[" in self.codes

    @property
    def words(self) -> str:
        """All the text beside a number that is shown in digits, quoted or not."""
        return (self.literal + re.sub(r"[\d#?.,%+-]|(?<=[0#?])/(?=[\d#?])", "", self.codes)).strip()

    @property
    def divisor(self) -> int:
        """Each comma after the last digit shows the number a thousand times smaller."""
        commas = re.search(r"[0#?](,+)[^0#?]*$", self.codes)
        return int(1000 ** len(commas[1])) if commas else 1

    def clock_parts(self) -> str:
        """The parts of a time that its clock shows, as a `Clock` names them."""
        if "h" in self.codes:
            return "hms" if "s" in self.codes else "hm"
        if "m" in self.codes and "s" in self.codes:
            return "[m]s" if self.is_elapsed else "ms"
        return "hms"

    def add(self, token: str) -> None:
        """Take in one token of the format. Colours, languages and padding show nothing."""
        lower = token.lower().translate(_THAI_CODES)
        if token.startswith('"'):
            self.literal += token.strip('"')
        elif token.startswith("\\"):
            self.literal += token[1:]
        elif token.startswith("[$"):  # a currency's sign, or any other text, and then a language
            self.literal += token[2:-1].partition("-")[0]
        elif found := _CONDITION.fullmatch(token):
            self.condition = Condition(found[1], float(found[2]))
        elif lower == "general":
            self.codes += "0"
        elif len(token) == 1 or re.fullmatch(r"\[(h+|m+|s+)]", lower):
            self.codes += lower


@functools.lru_cache(1024)
def sections_of(number_format: str) -> tuple[Section, ...]:
    """The sections for numbers, which are at most three. A fourth is for text, as is a last one with "@"."""
    sections = [Section()]
    for token in _TOKEN.findall(number_format):
        if token == ";":
            sections.append(Section())
        else:
            sections[-1].add(token)
    if len(sections) > 1 and "@" in sections[-1].codes and not sections[-1].is_time:
        sections.pop()
    return tuple(sections[:3])


def section_for(value: float, number_format: str) -> Section:
    """The section that shows this number. If that hides it, as "-" does, it is the first that would show one."""
    sections = sections_of(number_format)
    usual = [Condition(">" if len(sections) == 3 else ">=", 0), Condition("<", 0)]
    chosen = sections[-1]
    for section, default in zip(sections[:-1], usual):
        if (section.condition or default).holds(value):
            chosen = section
            break
    return next((section for section in (chosen, *sections) if section.has_digits or section.is_time), chosen)


def has_clock_by_size(number_format: str) -> bool:
    """Whether the size of a number decides if this format shows it as a clock."""
    sections = sections_of(number_format)
    return any(section.condition for section in sections) and any(section.is_time for section in sections)
