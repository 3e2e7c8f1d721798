"""Columns that are no part of the model: which may be skipped, and those that the user says to ignore."""

import re
from collections.abc import Collection, Iterable, Sequence

from jaxrbm.errors import InputError, is_one_edit, is_typo, suggestion
from jaxrbm.reading import units, words
from jaxrbm.reading.grids import Grid, Row, note
from jaxrbm.reading.routes import clean_name
from jaxrbm.report.escapes import unescaped

Ignored = str | Iterable[str] | None


def _word_set(text: str) -> frozenset[str]:
    return frozenset(text.split())


# A heading is about a cost if one of these is its subject, as in "Setup cost per hour", or its unit.
_COSTS = _word_set(
    "cost costs price prices wage wages salary revenue profit margin fee fees budget capex opex usd eur gbp "
    "energy kwh co2"
)
_PAY = _word_set("hourly labour labor pay billing charge burden overhead")  # as in "Hourly rate"
# A heading that ends in one of these describes its row.
_LABELS = _word_set(
    "description desc comment comments note notes remark remarks location address site owner manager supervisor "
    "vendor supplier manufacturer brand colour color date updated url email latitude longitude area zone timezone "
    "utilization utilisation occupancy"
)
_WAITING = _word_set("wait waiting buffer queue queueing storage holding staging")  # whose area is a limit
_CODES = _word_set("code id label tag name")
_KINDS = _word_set("type model category group status")
# Figures that the model works out itself, and the words that may go with them.
_RESULTS = ({"wait"}, {"waiting"}, {"lead"}, {"flow"}, {"queue", "length"}, {"service", "level"})
_OF_RESULTS = _word_set("time target actual observed measured current min minutes hours days")
# These may stand for a quantity of the model, or for something that changes its answer.
_TELLING = _word_set(
    "time duration rate capacity cycle takt speed throughput ct seconds minutes hours days shift shifts schedule "
    "availability available uptime downtime oee efficiency performance shrinkage breakdown breakdowns failure failures "
    "repair maintenance changeover changeovers transfer transport travel move delay quantity qty size units pieces "
    "operator operators worker workers staffing crew fte headcount nurses doctors count parallel resources stations "
    "workstations lines bed limit max maximum min minimum wip kanban places space spaces slots storage distribution "
    "dist deviation variability spread probability prob chance share fraction split mix defect defects defective "
    "reject rejects loss fpy abandon abandonment balking reneging retry retrial acw wrap predecessor predecessors "
    "successor successors precedence from to alternate alternative eligible show noshow dna cancellation cancelled"
)
_SETUPS = (("c", "o"), ("s", "u"))  # C/O and S/U
# These change the answer even where their cells are words.
_TELLING_AS_TEXT = _word_set(
    "arrival interarrival distribution dist variability shift shifts schedule predecessor predecessors successor "
    "successors precedence from to alternate alternative eligible"
)
# Cells that begin with a letter, and yet state an amount, a switch or a law.
_NO_LABEL = re.compile(
    r"(inf|infinite|infinity|unlimited|yes|no|y|n|true|false|one|two|three|four|five|six|seven|eight|nine|ten|fifo|lifo"
    r"|poisson|exponential|(log)?normal|uniform|triangular|gamma|erlang|deterministic|constant)"
    r"|(about|approx|ca|up to|max|min|every|x)\W*\d.*|.*[(~<>=]\s*\d.*|.*\d\s*%",
    re.IGNORECASE,
)
_UNCOUNTED = _word_set("sales dollars euros pounds years metres meters tons tonnes kgs lbs watts volts amps series")
_AFTER_SUBJECT = re.compile(
    r"/|[,;:]| - |(?<=[\s_])(per|of|for|in|not|by|at|on|with|without|incl|excl)\b", re.IGNORECASE
)
_COUNT = re.compile(r"((number|no\.?|nr\.?|num)[\s_]+of|#)[\s_]*\w", re.IGNORECASE)
_BRACKETS = re.compile(r"\s*[(\[]([^()\[\]]*)[)\]]\s*")


def is_harmless(heading: str, present: Collection[str], cells: Sequence[str]) -> bool:
    """Whether an unknown column can be skipped.

    `present` has the forms of the table's known columns, and `cells` has those of this one that are not blank.
    """
    heading = unescaped(heading)[:200]
    every_word = set(words.words_of(heading))
    main_text = _BRACKETS.sub(" ", units.without_percent(heading) or heading)
    main_words = words.words_of(main_text)
    if _is_cost(main_text) or any(map(_is_money, _BRACKETS.findall(heading))):
        return True
    if every_word & words.UNSUPPORTED.keys() or not main_words:
        return False
    # A table has one column of each kind of text, so an unknown one is no second try at one that is there.
    taken = {name for name in present if name in words.FORMS and words.FORMS[name].power is None}
    sought = words.FORMS.keys() - taken
    is_text = bool(cells) and all(cell[0].isalpha() and not _NO_LABEL.fullmatch(cell[:200]) for cell in cells)
    if not is_text and main_words[-1] in ("area", "zone") and every_word & _WAITING:
        return False
    if _is_label(main_words, taken) or set(main_words) - _OF_RESULTS in _RESULTS:
        return True
    if is_text:
        telling = words.words_for({name for name in sought if words.FORMS[name].power is None}) | _TELLING_AS_TEXT
    elif main_words in _SETUPS or _is_share(heading, cells) or _is_count(main_text):
        return False
    else:
        telling = words.words_for(sought) | _TELLING
    telling = (telling - {"name", "type", "job", "title"}) | words.UNSUPPORTED.keys()
    if every_word & telling or any(is_typo(word, known) for word in every_word for known in telling):
        return False
    spellings = ("".join(phrase) for phrase, form in words.phrases().items() if form in sought)
    is_slip = any(len(known) > 2 and is_one_edit("".join(main_words), known) for known in spellings)
    return not is_slip and not _has_unit_of_time(heading)


def _subject(text: str) -> str:
    """The part of a heading that says what it is about: "Batch size" in "Batch size for price break"."""
    return _AFTER_SUBJECT.split(text, maxsplit=1)[0]


def _is_cost(text: str) -> bool:
    """Whether a heading without its brackets is about money or energy. "Budget headcount" is not."""
    if re.search(words.CURRENCY, text) or set(words.words_of(text)) & {"usd", "eur", "gbp", "kwh"}:
        return True
    subject = words.words_of(_subject(text))
    if subject[-1:] == ("rate",) and subject[:-1] and _PAY.issuperset(subject[:-1]):
        return True
    costs = [n for n, word in enumerate(subject) if word in _COSTS]
    if not costs:
        return False
    return not (set(subject[costs[-1] + 1 :]) - {"rate", "min", "max"}) & (_TELLING | {"servers", "staff", "demand"})


def _is_money(unit: str) -> bool:
    """Whether the text in a heading's brackets is a unit such as "$" or "USD per hour", and no remark."""
    text = re.sub(words.CURRENCY, " usd ", re.split(r"/|\bper\b", unit)[0])
    own = set(words.words_of(text)) - {"in", "k", "m", "us", "000", "thousands"}
    return bool(own) and own <= _COSTS


def _is_share(heading: str, cells: Sequence[str]) -> bool:
    return units.without_percent(heading) is not None or any(cell.endswith("%") for cell in cells)


def _is_count(text: str) -> bool:
    """Whether a heading counts things, as "Tellers" and "Visits per job" do. They may be servers, places or passes."""
    subject = set(words.words_of(_subject(text))) - _UNCOUNTED
    is_plural = any(re.fullmatch(r"\w{2,}[^sui]s|people|personnel|\w+men", word) for word in subject)
    return is_plural or bool(_COUNT.match(text))


def _is_label(main_words: Sequence[str], taken: Collection[str]) -> bool:
    """Whether a heading only describes its row. `taken` has the table's columns of text."""
    *others, last = main_words
    if last in _CODES and others:  # "Part code" may be the column of products that the table lacks
        lacking = {"name", "product", "step", "routes"} - set(taken)
        return others[0] not in words.words_for(lacking) - words.words_for(taken)
    if last in _KINDS and others:  # "Machine type" describes the machine, but "Arrival type" may be a law
        return set(others) <= words.words_for(taken)
    return last in _LABELS | _CODES


def _has_unit_of_time(heading: str) -> bool:
    """Whether a heading has the unit of a time or a rate, in brackets or at its end. "(m)" is more likely metres."""
    endings = [heading[split.start() :].lstrip(" _") for split in re.finditer(r"[\s_]+|/", heading)]
    texts = _BRACKETS.findall(heading) + [text for text in endings if len(text) > 1]
    found = (units.parse_unit(text) for text in texts if text not in ("m", "(m)"))
    return any(unit and abs(unit.power) == 1 and unit.time != "year" for unit in found)


def way_to_skip(heading: str) -> str:
    return f"To leave the column out, give ignore=[{heading!r}] or --ignore {heading!r}."


def ignored_names(ignore: Ignored) -> list[str]:
    """The headings to ignore, from one or a list of them."""
    if ignore is None:
        return []
    if isinstance(ignore, str):
        return [ignore]
    if not isinstance(ignore, Iterable):
        raise InputError(f"ignore must be a heading or a list of headings, not {ignore!r}")
    return [clean_name(name) for name in ignore]


def _plain(heading: object) -> str:
    return " ".join(unescaped(clean_name(heading)).casefold().replace("_", " ").split())


def _columns_named(head: Row, name: str) -> set[int]:
    """The columns with this heading, or else with this heading and a unit."""
    headings = {column: _plain(cell) for column, cell in enumerate(head.cells) if cell != ""}
    exact = {column for column, text in headings.items() if text == _plain(name)}
    return exact or {column for column, text in headings.items() if _BRACKETS.sub("", text) == _plain(name)}


def without_ignored(grids: Sequence[Grid], headers: Sequence[int], ignore: Ignored) -> list[Grid]:
    """The grids with the ignored columns blank, so that other cells keep their addresses.

    `headers` has the number of each grid's row of headings.
    """
    heads = [grid.rows[first] for grid, first in zip(grids, headers)]
    names = []
    for name in ignored_names(ignore):
        is_heading = any(_columns_named(head, name) for head in heads)
        names += [name] if is_heading else name.split(",")
    for name in names:
        if not any(_columns_named(head, name) for head in heads):
            headings = [clean_name(cell) for head in heads for cell in head.cells if cell != ""]
            note(f"there is no column {name!r} to ignore. {suggestion(name, headings)}")
    kept = []
    for grid, first, head in zip(grids, headers, heads):
        columns = {column for name in names for column in _columns_named(head, name)}
        rows = [*grid.rows[:first], *_blanked(grid.rows[first:], columns)]
        if rows:
            kept.append(grid._replace(rows=rows))
    return kept


def _blanked(rows: Sequence[Row], columns: Collection[int]) -> Iterable[Row]:
    for row in rows:
        cells = ["" if column in columns else cell for column, cell in enumerate(row.cells)]
        if any(cell != "" for cell in cells):
            yield row._replace(cells=cells)
