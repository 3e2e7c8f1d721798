"""Stations by name, and routes as people write them: "paint: 0.9; scrap: 10%"."""

import json
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence

from jaxrbm.errors import InputError
from jaxrbm.reading.doubts import doubt
from jaxrbm.reading.numbers import as_percent, number
from jaxrbm.reading.slips import is_akin, is_slip
from jaxrbm.reading.words import understood

Pairs = list[tuple[str, object]]  # the name of a target, and its chance as it was written

SUM_SLACK = 5e-3  # by which routes and a stated exit may miss 1, as printed shares are rounded
# A comma between digits is a decimal mark, unless another "name:" follows it, as in "2:0.3,3:0.7".
_BETWEEN_ROUTES = re.compile(r"[;|\n]|(?<!\d),|,(?!\d)|,(?=[^,;|\n:=]{1,200}[:=])")
# Where jobs go when they leave. Each may also be a station's name, so reading one as the exit gets a note.
_WAYS_OUT = re.compile(
    r"(go |sent |discharged? )?home|discharged?|death|died|dead|deceased|done|end|stop|finish(ed)?|completed?|closed"
    r"|resolved|depart(ed|ure)?|left|leave system|lost|hang ?up|ship(ped)?|dispatched|delivered|sold|customer"
    r"|finished goods|scrap(ped)?|reject(ed)?"
)


def clean_name(name: object) -> str:
    """A station's name as text. A spreadsheet may hold the name 2 as 2.0."""
    whole = isinstance(name, float) and name.is_integer()
    return unicodedata.normalize("NFC", f"{name:.0f}" if whole else str(name)).strip()


def _loose(name: str) -> str:
    return " ".join(name.casefold().replace("_", " ").split())


class Names:
    """Finds a station by its exact name, or else by its name in another case or spacing if only one fits."""

    def __init__(self, names: Iterable[str]):
        self._exact: set[str] = set()
        self._loose: dict[str, str | None] = {}
        self._ways_out: dict[str, bool] = {}
        for name in set(names):
            self._add(name)

    def _add(self, name: str) -> str:
        self._exact.add(name)
        self._loose[_loose(name)] = None if _loose(name) in self._loose else name
        return name

    def find_or_add(self, name: str) -> str:
        return self.find(name) or self._add(name)

    def find(self, name: object) -> str | None:
        name = clean_name(name)
        return name if name in self._exact else self._loose.get(_loose(name))

    def leads_out(self, target: object) -> bool:
        """Whether a route to this name, which is no station's, leaves. A slip for a station's name does not."""
        name = clean_name(target)
        if is_exit(name):
            return True
        if name not in self._ways_out:
            slips = (own for own in self._exact if is_slip(name, own, is_listed=True))
            self._ways_out[name] = may_be_exit(name) and not any(slips)
            if self._ways_out[name]:
                akin = min((own for own in self._exact if is_akin(name, own)), default=None)
                hint = f' Did you mean "{akin}"? If not, write' if akin else " Write"
                doubt(
                    f'"{name}" is no station or step, so jobs that go there were taken to leave.{hint} "exit" to say '
                    "so, or give it a row if they queue there."
                )
        return self._ways_out[name]


def is_exit(name: object) -> bool:
    """Whether this is a word for leaving the network. Ask only of a name that is no station's."""
    found = understood(str(name))
    return found is not None and found.form == "exit"


def may_be_exit(name: object) -> bool:
    """Whether this is a word for leaving, or for where jobs go then, such as "Home"."""
    return is_exit(name) or bool(_WAYS_OUT.fullmatch(_loose(clean_name(name))))


def split_routes(text: str, certain: object = 1.0) -> Pairs:
    """The pairs in a cell. A name without a chance is a certain route. Odd names need a JSON object."""
    if text.lstrip().startswith("{"):
        try:
            return list(json.loads(text, object_pairs_hook=list))
        except (ValueError, RecursionError) as error:
            raise InputError(f"routes in braces must be valid JSON: {error}") from None
    pairs: Pairs = []
    for part in filter(str.strip, _BETWEEN_ROUTES.split(text)):
        split = max(part.rfind(":"), part.rfind("="))
        pairs.append((part, certain) if split < 0 else (part[:split], part[split + 1 :]))
    return pairs


def written_pairs(routes: object, certain: object) -> Pairs:
    """The pairs in a cell or a table of routes. A name with no share gets `certain`."""
    if isinstance(routes, Mapping):
        return list(routes.items())
    if isinstance(routes, str | int | float) and not isinstance(routes, bool):
        return split_routes(clean_name(routes), certain)
    raise InputError(f"routes must map station names to probabilities, not be {str(routes)[:60]}")


def pairs_of(routes: object, in_percent: bool = False) -> Pairs:
    """The pairs in a cell or a table of routes. `in_percent` says that its heading is."""
    if in_percent:
        return [(target, as_percent(chance)) for target, chance in written_pairs(routes, 100)]
    return written_pairs(routes, 1.0)


def chances(pairs: Sequence[tuple[str, object]], names: Names, mark: str | None, advice: str = "") -> dict[str, float]:
    """One station's routes by the name of the target. A stated exit is checked against them, and left out.

    `advice` ends the error if they do not agree.
    """
    routes: dict[str, float] = {}
    leaving = None
    for target, written in pairs:
        name = names.find(target) or clean_name(target)
        try:
            chance = number(written, mark)
        except InputError as error:
            raise InputError(f'the route to "{name}": {error}') from None
        if name in routes:
            raise InputError(f'it has two routes to "{name}"')
        if names.find(target) is None and names.leads_out(name):
            leaving = (leaving or 0) + chance
        else:
            routes[name] = chance
    check_exit(sum(routes.values()), leaving, advice)
    return routes


def check_exit(routed: float, leaving: float | None, advice: str = "") -> None:
    if leaving is not None and not (leaving >= 0 and abs(routed + leaving - 1) <= SUM_SLACK):
        rest = f" If the rest leaves too, make the exit {1 - routed:.6g}." if routed + leaving < 1 else ""
        raise InputError(f"its routes ({routed:.6g}) and its exit ({leaving:.6g}) must sum to 1.{rest}{advice}")
