"""From a file's bytes to text, and from TOML or JSON text to plain data, within stated limits."""

import codecs
import json
import re
import tomllib
import warnings
from collections.abc import Collection, Mapping
from pathlib import Path

from jaxrbm.errors import InputError, spelling_hint
from jaxrbm.shapes import Document, PyTree

MOST_BYTES = 128 * 2**20
MOST_DEPTH = 32
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Western text has no runs of accented letters; those are another code page, or UTF-8 with a stray byte.
_NOT_WESTERN = re.compile("\ufffd|[^\0-\x7f]{3}|[\xc2\xc3][\xa1-\xbf]")
_DEEP_KEY = re.compile(
    rf"""^[ \t\[]*+(?:(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+\.[ \t]*+){{{MOST_DEPTH}}}""", re.MULTILINE
)


def read_bytes(path: Path) -> bytes:
    try:
        with open(path, "rb") as file:
            content = b"" if path.stat().st_size > MOST_BYTES else file.read(MOST_BYTES + 1)
        if max(path.stat().st_size, len(content)) > MOST_BYTES:
            raise InputError(
                f"the file is over the size limit of {MOST_BYTES >> 20} MB; put large matrices in an .npz file"
            )
    except OSError as error:
        raise InputError(f"cannot read the file: {error.strerror}") from None
    return content


def read_text(path: Path, encoding: str | None = None) -> str:
    """The text, in the encoding that the file marks, or the one given, or UTF-8, or Windows-1252."""
    content = read_bytes(path)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError("this is a workbook or an archive, not text; if it is a workbook, name it .xlsx")
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), encoding)
    even, odd = content[:400:2].count(0), content[1:400:2].count(0)
    if encoding is None and max(even, odd) > len(content[:400]) / 8:
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"unknown encoding {encoding!r}") from None
    except UnicodeError as error:
        text = content.decode("cp1252", "replace")
        if encoding or _NOT_WESTERN.search(text):
            raise InputError(f"the encoding is not known ({error}); give it, or save the file as UTF-8") from None
        message = f"{path} is not UTF-8 and was read as Windows-1252. If names look wrong, give its encoding."
        warnings.warn(message, UnicodeWarning, stacklevel=4)
    text = re.sub("\r+\n|\r", "\n", text.lstrip("\ufeff").rstrip("\x1a\0"))
    if "\0" in text:
        raise InputError("the file holds binary data, not text")
    if not text.strip():
        raise InputError("the file is empty")
    return text


def unique_keys(pairs: list[tuple[str, object]]) -> Document:
    table: Document = {}
    for key, value in pairs:
        if key in table:
            raise InputError(f"duplicate key {key!r}")
        table[key] = value
    return table


def parse(text: str, kind: str) -> Document:
    """A TOML or JSON document."""
    too_deep = InputError(f"the nesting is over the limit of {MOST_DEPTH} levels")
    if kind == "TOML" and _DEEP_KEY.search(text):  # the parser's time is quadratic in a key's parts
        raise too_deep
    try:
        document = tomllib.loads(text) if kind == "TOML" else json.loads(text, object_pairs_hook=unique_keys)
    except RecursionError:
        raise too_deep from None
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"not valid {kind}: {error}") from None
    layer = [document]
    for _ in range(MOST_DEPTH):
        groups = (item.values() if isinstance(item, dict) else item for item in layer if isinstance(item, dict | list))
        layer = [inner for group in groups for inner in group if isinstance(inner, dict | list)]
    if layer:
        raise too_deep
    if not isinstance(document, dict):
        raise InputError(f"the top level must be a table of keys, not a {type(document).__name__}")
    return document


def normal_key(key: str) -> str:
    """A key without its letter case and spacing: "Mean service-time" is mean_service_time."""
    return re.sub(r"[\s_\-\u200b\ufeff]+", "_", key.casefold()).strip("_")


def known_key(key: str, known: Collection[str], aliases: Mapping[str, str] | None = None) -> str | None:
    spellings = {name.replace("_", ""): name for name in known}
    spellings |= {alias.replace("_", ""): name for alias, name in (aliases or {}).items()}
    return spellings.get(normal_key(key).replace("_", ""))


def fields(table: object, known: Collection[str], aliases: Mapping[str, str] | None = None) -> dict[str, PyTree]:
    """A table under the known spelling of each key. An unknown key is an error."""
    if not isinstance(table, dict):
        raise InputError(f"expected a table with keys such as {next(iter(known))!r}, not {str(table)[:60]}")
    pairs = [(key if key in known else known_key(key, known, aliases), key) for key in table]
    for name, key in pairs:
        if name is None:
            raise InputError(f"unknown key {key!r}. {spelling_hint(normal_key(key), known)}")
    return unique_keys([(str(name), table[key]) for name, key in pairs])
