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


def _unpadded(runs: Sequence[str]) -> list[str]:
    """The runs without the zeros that lead a number, so that "CNC 01" is "CNC 1"."""
    return [re.sub(r"^0+(?=\d)", "", run) for run in runs]


def is_slip(name: str, meant: str, is_listed: bool = False) -> bool:
    """Whether `name` may be a slip for `meant`. "Mill 2" is none for "Mill 1", nor "Bay B" for "Bay A".

    If `meant` is on a list that lacks `name`, a slip in a short word counts too.
    """
    ours, theirs = _runs(name), _runs(meant)
    if ours and _unpadded(ours) == _unpadded(theirs):
        return True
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


def _stems(name: str) -> set[str]:
    bare = (re.sub(r"(?<=\w{3})(ing|ed|ure|es|e|s|y)$", "", run) for run in _runs(name))
    return {re.sub(r"(\D)\1$", r"\1", stem) for stem in bare}


def is_akin(name: str, other: str) -> bool:
    """Whether `other` holds the words of `name` in some form, as "Shipping dock" does those of "Ship"."""
    return _stems(name) <= _stems(other)


def _keys(name: str) -> set[str]:
    """The name with each letter left out in turn. Two names that are one slip apart share one of these."""
    text = "".join(_runs(name)).translate(_LOOKALIKES)
    unpadded = "".join(_unpadded(_runs(name))).translate(_LOOKALIKES)
    return {text, unpadded} | {text[:n] + text[n + 1 :] for n, letter in enumerate(text) if letter not in "23456789"}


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


def _may_be_another_word(name: str, meant: str) -> bool:
    """Whether they differ in a first letter or a vowel, as "drill" and "grill" or "picking" and "packing" do."""
    ours, theirs = _runs(name), _runs(meant)
    if list(map(len, ours)) != list(map(len, theirs)):
        return False
    changes = [(n, a + b) for runs in zip(ours, theirs) for n, (a, b) in enumerate(zip(*runs)) if a != b]
    if len(changes) != 1:
        return False
    place, letters = changes[0]
    return letters.isalpha() and (place == 0 or set(letters) <= set("aeiou"))


def doubt_slips(noun: str, uses: Mapping[str, Sequence[str]], listed: Collection[str] = ()) -> None:
    """Warn of each name that may be a slip. `uses` has the places at which each name stands.

    With a list, the suspects are the names that it lacks. Without one, the suspect of a pair is the rarer or later.
    """
    if listed:
        pairs = list(near_pairs([name for name in uses if name not in listed], listed, is_listed=True))
    else:
        rank = {name: (-len(places), n) for n, (name, places) in enumerate(uses.items())}
        pairs = []
        for name, meant in near_pairs(uses, uses, is_listed=False):
            stands_alone = len(uses[name]) == 1 and len(uses[meant]) > 1
            if rank[meant] < rank[name] and (stands_alone or not _may_be_another_word(name, meant)):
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
    if len(stems) > 1 or len(set(parts)) < len(parts):
        return False
    stem = stems.pop()
    return stem[:1].isalpha() or stem.startswith("#")  # The "=" of "=1+2" names nothing.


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
