"""A workbook's way to store a character that XML cannot hold: a carriage return is `_x000D_`."""

import re

_ESCAPE = re.compile(r"_x([0-9A-Fa-f]{4})_")
_NEEDS_ESCAPE = re.compile(r"_(?=x[0-9A-Fa-f]{4}_)|[\ufffe\uffff]")


def escaped(text: str) -> str:
    """`text` as a workbook stores it, so that a spreadsheet shows it unchanged."""
    return _NEEDS_ESCAPE.sub(lambda found: f"_x{ord(found[0]):04X}_", text)


def unescaped(text: str) -> str:
    """The text that a spreadsheet shows for what a workbook stores."""
    if "_x" not in text:
        return text
    halves = _ESCAPE.sub(lambda found: chr(int(found[1], 16)), text)
    # A character beyond the first 65,536 is stored as two escapes, which this joins.
    return halves.encode("utf-16", "surrogatepass").decode("utf-16", "replace")
