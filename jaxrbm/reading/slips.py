"""Names that are probably not what they seem: a slip for another name, or a list of several."""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence

from jaxrbm.errors import is_one_edit, is_typo
from jaxrbm.reading.doubts import doubt

_LONGEST = 80  # characters in a name that is compared
_LOOKALIKES = str.maketrans("oli", "011")
_BETWEEN_NAMES = re.compile(r"\s*(?:[,;/|&+\n]|(?<!\S)(?:or|and|oder|und|ou)(?!\S))\s*", re.IGNORECASE)
_NUMBERED = re.compile(r"(\D*)(\d+)")


def _runs(name: str) -> list[str]:
    """The runs of letters and of digits in a name."""
    return re.findall(r"\d+|[^\W\d_]+", name[:_LONGEST].casefold())


def is_slip(name: str, meant: str, is_listed: bool = False) -> bool:
    """Whether `name` may be a slip for `meant`. "Mill 2" is none for "Mill 1", nor "Bay B" for "Bay A".

    If `meant` is on a list that lacks `name`, a slip in a short word counts too.
    """
    ours, theirs = _runs(name), _runs(meant)
    if "".join(ours) == "".join(theirs):  # they differ in spaces or punctuation, which matter only between digits
        return bool(ours) and list(filter(str.isdecimal, ours)) == list(filter(str.isdecimal, theirs))
    if "".join(ours).translate(_LOOKALIKES) == "".join(theirs).translate(_LOOKALIKES):
        return True
    differing = [(one, other) for one, other in zip(ours, theirs) if one != other]
    if len(ours) != len(theirs) or len(differing) != 1:
        return False
    one, other = differing[0]
    if not (one + other).isalpha():
        return False
    return is_typo(one, other) or (is_listed and len(other) > 2 and is_one_edit(one, other))


def _keys(name: str) -> set[str]:
    """The name with each letter left out in turn. Two names that are one slip apart share one of these."""
    text = "".join(_runs(name)).translate(_LOOKALIKES)
    return {text} | {text[:n] + text[n + 1 :] for n, letter in enumerate(text) if letter not in "23456789"}


def near_pairs(names: Iterable[str], known: Iterable[str], is_listed: bool) -> Iterator[tuple[str, str]]:
    """Each of `names` with each of those `known` for which it may be a slip."""
    index: dict[str, list[str]] = {}
    for meant in known:
        for key in _keys(meant):
            index.setdefault(key, []).append(meant)
    for name in names:
        for meant in sorted({meant for key in _keys(name) for meant in index.get(key, ())}):
            if meant != name and is_slip(name, meant, is_listed):
                yield name, meant


def doubt_slips(noun: str, uses: Mapping[str, Sequence[str]], listed: Collection[str] = ()) -> None:
    """Warn of each name that may be a slip. `uses` has the places at which each name stands.

    With a list, the suspects are the names that it lacks. Without one, they are those that stand in one place.
    """
    if listed:
        pairs = list(near_pairs([name for name in uses if name not in listed], listed, is_listed=True))
    else:
        order = {name: n for n, name in enumerate(uses)}
        pairs = []
        for name, meant in near_pairs([name for name in uses if len(uses[name]) == 1], uses, is_listed=False):
            # One changed letter often makes another word, as "picking" does of "packing".
            may_be_a_word = len(name) == len(meant) and sorted(name.casefold()) != sorted(meant.casefold())
            if len(uses[meant]) > 1 or (order[meant] < order[name] and not may_be_a_word):
                pairs.append((name, meant))
    for name, meant in dict(pairs).items():
        doubt(
            f'The {noun} "{name}" ({uses[name][0]}) is one slip away from "{meant}", and was read as another {noun}. '
            f'If they are the same, write "{meant}". If not, put both on a list of {noun}s.'
        )


def _parts(name: str) -> list[str]:
    """The names in a list. In "Mill 1/2" the second is "Mill 2"."""
    parts = [part for part in _BETWEEN_NAMES.split(name) if part] or [name]
    if first := _NUMBERED.fullmatch(parts[0]):
        return [first[1] + part if part.isdecimal() else part for part in parts]
    return parts


def _are_numbered_alike(parts: Sequence[str]) -> bool:
    numbered = [_NUMBERED.fullmatch(part) for part in parts]
    stems = {found[1].strip().casefold() if found else "" for found in numbered}
    return len(stems) == 1 and "" not in stems


def doubt_lists(names: Sequence[str], servers: Sequence[float]) -> None:
    """Warn of each station whose name lists several, as a cell of the machines that can do a step does."""
    known = {"".join(name.casefold().split()) for name in names}

    def count_known(parts: Sequence[str]) -> int:
        return len(known & {"".join(part.casefold().split()) for part in parts})

    for name, count in zip(names, servers):
        parts = _parts(name[: 5 * _LONGEST])
        if len(parts) == 1:
            parts = name.split()
            is_list = len(parts) > 1 and count_known(parts) == len(parts)
        else:
            enough = 1 if " or " in name else 2
            is_list = count_known(parts) >= enough or (count == 1 and _are_numbered_alike(parts))
        if is_list:
            doubt(
                f'The station "{name}" lists several, and was read as one more station, apart from "{parts[0]}" and '
                f'"{parts[1]}". If they share one queue, give them one name everywhere, with Servers {len(parts)}. '
                "If not, name one in each row, and divide the jobs: by Routes, or as products with a share of the "
                "demand each."
            )
