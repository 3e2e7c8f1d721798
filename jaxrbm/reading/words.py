"""The words for each quantity of a queueing model, as keywords, keys and the headers of columns.

A word is here only if it has one meaning. "Capacity" and "cycle time" have several, and are refused.
"""

import functools
import re
import unicodedata
from collections.abc import Collection
from typing import NamedTuple

from jaxrbm.errors import InputError, is_typo
from jaxrbm.reading.units import PERCENT, Unit, parse_unit, without_percent
from jaxrbm.report.escapes import unescaped


class Form(NamedTuple):
    """One way to state a field of a model. `power` is that of time in its unit, and None marks text."""

    field: str
    power: int | None
    phrases: str


def _variability(side: str, words: str, symbol: str) -> dict[str, Form]:
    """The four ways to say how much a time varies."""

    def form(power: int, measures: str, more: str = "") -> Form:
        own = [f"{word} {measure}" for word in words.split(",") for measure in measures.split(",")]
        return Form(f"{side}_scv", power, ",".join(own) + more)

    return {
        f"{side}_scv": form(
            0, "scv,cv2,c2,cv squared", f",c{symbol}2,c2{symbol},scv {symbol},c {symbol}2,c{symbol} squared"
        ),
        f"{side}_cv": form(0, "cv", f",c{symbol},cv {symbol}"),
        f"{side}_sd": form(1, "sd", f",sd {symbol}"),
        f"{side}_variance": form(2, "variance"),
    }


FORMS = {
    "name": Form(
        "name",
        None,
        "station,station name,station id,node,node name,workstation,work center,resource,machine,"
        "queue,queue name,skill,skill group,ward,ward name,department,clinic",
    ),
    "arrival_rate": Form(
        "arrival_rate",
        -1,
        "arrivals,lambda,\u03bb,demand,demand rate,input rate,volume,release rate,"
        "calls,calls offered,call volume,call rate,contacts,admissions,admission rate,referrals",
    ),
    "interarrival_time": Form("arrival_rate", 1, "interarrival,iat,time between arrivals,arrival interval"),
    "mean_service_time": Form(
        "mean_service_time", 1, "service duration,e s,run time,aht,handle time,handling time,length of stay,los,alos"
    ),
    "service_rate": Form("mean_service_time", -1, "mu,\u03bc,service rate per server"),
    "servers": Form("servers", 0, "c,machines,server count,machine count,channels,staff,parallel servers,agents,beds"),
    **_variability("arrival", "arrival,interarrival,interarrival time,time between arrivals", "a"),
    **_variability("service", "service,service time,aht,handle time,length of stay,los", "s"),
    "routes": Form("routes", None, "route,routing,next,next station,goes to,destination,destinations"),
    "exit": Form("exit", 0, "sink,out,outside,leave,leaves,exits,exit probability,to exit,to sink"),
    "mtbf": Form("mtbf", 1, "time between failures,mttf,time to failure"),
    "mttr": Form("mttr", 1, "repair time,time to repair"),
    "buffer": Form("buffer", 0, "buffer size,waiting places,waiting room,queue capacity,buffer capacity"),
    "product": Form("product", None, "product name,part,class,job type,family"),
    "step": Form("step", None, "step name,operation,op,sequence,seq,operation name,op name,op seq,operation seq"),
    "step_title": Form("step_title", None, "operation title"),  # the name of a step that also has a number
    "scrap": Form("scrap", 0, "scrap share,scrap rate,scrap fraction,scrap probability"),
    "yield": Form("scrap", 0, "step yield"),
    "rework": Form("rework", 0, "rework share,rework rate,rework fraction,rework probability"),
    "rework_to": Form("rework_to", None, "rework step,rework to step,back to,return to"),
    "priority": Form("priority", None, "priority class,priority level"),
    "preemptive": Form("preemptive", None, "preemption,preempts,pre emptive"),
}
_COMMON = ("mean_service_time", "service_scv", "arrival_rate", "arrival_scv")
STATION_FIELDS = ("name", *_COMMON, "servers", "routes", "exit", "mtbf", "mttr", "buffer")
STEP_FIELDS = (
    *("product", "step", "step_title", "name", *_COMMON),
    *("servers", "scrap", "rework", "rework_to", "routes", "mtbf", "mttr", "priority", "preemptive"),
)
USUAL_HEADINGS = (
    "Station (or Queue, Ward), Arrivals (or Calls, Admissions, Demand), Service time (or AHT, Length of stay), "
    "Servers (or Agents, Beds, Machines), Routes and Product"
)

_ONLY_IN_SHOPS = "priorities here: only a shop's products and steps take `priority`, and its stations `preemptive`"
# What the models lack, by a word that gives it away.
UNSUPPORTED = {
    "priority": _ONLY_IN_SHOPS,
    "priorities": _ONLY_IN_SHOPS,
    "preemptive": _ONLY_IN_SHOPS,
    "population": "a population in a table: state it in Python, TOML or JSON",
    "discipline": "other disciplines: a station serves by priority, and then in order of arrival",
    "batch": "batches: jobs arrive and are served one by one",
    "batches": "batches: jobs arrive and are served one by one",
    "lot": "batches: jobs arrive and are served one by one",
    "setup": "setups: add their share to the service time",
    "setups": "setups: add their share to the service time",
    "changeover": "setups: add their share to the service time",
    "patience": "abandonment in a network: see ControlledRBM",
}
_REWRITES = {
    r"squared coefficient of variation": "scv",
    r"coefficient of variation|coeff? var": "cv",
    r"standard deviation|std? ?dev|std|sigma|\u03c3": "sd",
    r"var|sd2": "variance",
    r"inter arrivals?|interarrivals": "interarrival",
    r"arrivals": "arrival",
    r"processing|process|svc": "service",
    r"times": "time",
    r"centre": "center",
    r"set up": "setup",
    r"workcent(er|re)": "work center",
    r"work station": "workstation",
}
_FILLERS = {"of", "the", "mean", "average", "avg", "expected", "external", "number", "no", "num", "nr", "n"}
_BRACKETED = re.compile(r"(.+?)[(\[]([^()\[\]]{1,40})[)\]]\s*", re.DOTALL)
_SHARES = ("scrap", "yield", "rework", "exit", "routes", "arrival_cv", "arrival_scv", "service_cv", "service_scv")
CURRENCY = "[$\u00a2-\u00a5\u20a0-\u20c0]"
_FOREIGN_UNITS = re.compile(f"{CURRENCY}|[\u2030\u2031]")  # money, and parts in a thousand
_LONGEST = 200  # characters in a header


class Header(NamedTuple):
    """A column or key that was understood: its text as written, its name in `FORMS`, and its unit."""

    text: str
    form: str
    unit: Unit | None = None

    @property
    def field(self) -> str:
        return FORMS[self.form].field


def words_of(text: str) -> tuple[str, ...]:
    """The words of a header that carry its meaning, in one spelling."""
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", unicodedata.normalize("NFKC", text)).casefold()
    text = " ".join(re.split(r"[\W_]+", re.sub(r"\^|\*\*|[\u200b\ufeff]", "", text))).strip()
    for pattern, word in _REWRITES.items():
        text = re.sub(rf"\b(?:{pattern})\b", word, text)
    return tuple(word for word in text.split() if word not in _FILLERS)


@functools.cache
def phrases() -> dict[tuple[str, ...], str]:
    """The form that each known phrase stands for, by the phrase's words."""
    return {words_of(phrase): name for name, form in FORMS.items() for phrase in (name, *form.phrases.split(","))}


def words_for(forms: Collection[str]) -> set[str]:
    """Every word of more than one letter in the phrases of these forms."""
    return {word for phrase, form in phrases().items() if form in forms for word in phrase if len(word) > 1}


@functools.cache
def _spellings() -> dict[str, str]:
    """Each form by its words in any order, and by its words run together."""
    spellings = {name.replace("_", ""): name for name in FORMS}
    for words, name in phrases().items():
        spellings |= {" ".join(sorted(words)): name, "".join(words): name}
    return spellings


def _form(text: str, unit: Unit | None) -> str | None:
    words = words_of(text)
    if words == ("service",) and unit is not None:  # the unit says which is meant
        return {1: "mean_service_time", -1: "service_rate"}.get(unit.power)
    return _spellings().get(" ".join(sorted(words))) or _spellings().get("".join(words))


@functools.lru_cache(4096)
def understood(text: str) -> Header | None:
    """The meaning of a header such as "Service time (min)" or "arrivals_per_hour", if it has one."""
    text = text.strip()
    if len(text) > _LONGEST:
        return None
    if (shown := unescaped(text)) != text:  # pandas leaves a workbook's escapes in
        meant = understood(shown)
        return meant and meant._replace(text=text)
    if _FOREIGN_UNITS.search(text):
        return None
    if (bare := without_percent(text)) is not None:
        meant = understood(bare)
        return Header(text, meant.form, PERCENT) if meant and meant.unit in (None, PERCENT) else None
    if form := _form(text, None):
        return Header(text, form)
    if found := _BRACKETED.fullmatch(text):
        unit, before = parse_unit(found[2]), understood(found[1])
        if unit and (form := before.form if before and not before.unit else _form(found[1], unit)):
            return Header(text, form, unit)
        if before and _form(found[2], None) == before.form:  # a symbol after its name
            return before._replace(text=text)
    for split in re.finditer(r"[\s_,]+|(?=/)", text):
        name, ending = text[: split.start()], text[split.end() :]
        if ending.casefold() in ("s", "d") and words_of(name) in (("service",), ("arrival",), ("interarrival",)):
            return None  # it may be seconds or days, or a slip for "sd"
        if (unit := parse_unit(ending)) and (form := _form(name, unit)):
            return Header(text, form, unit)
    return None


def header(text: object, fields: Collection[str], noun: str) -> Header:
    """The meaning of a header, which must be one of `fields`. `noun` says what it is, for the error."""
    found = understood(str(text))
    if found and found.field in fields:
        if found.unit == PERCENT and found.form not in _SHARES:
            raise InputError(
                f"the {noun} {text!r} is in percent, which {found.form} cannot be. "
                "Only routes, scrap, yield, rework and a cv or scv can."
            )
        return found
    words = words_of(str(text)[:_LONGEST])
    for word in UNSUPPORTED.keys() & set(words):
        raise InputError(f"the {noun} {text!r} cannot be used, as jaxrbm does not model {UNSUPPORTED[word]}.")
    if found:
        raise InputError(f"the {noun} {text!r} has no place here. Choose from {', '.join(fields)}.")
    raise InputError(f"unknown {noun} {text!r}. {_hint(str(text)[:_LONGEST], fields, noun)}")


def _hint(text: str, fields: Collection[str], noun: str) -> str:
    """Offer a spelling only where a slip of the finger explains it. A hint must never lead to another quantity."""
    bracketed = _BRACKETED.fullmatch(text)
    if bracketed and understood(bracketed[1]):
        return f"{bracketed[2]!r} is no unit that jaxrbm knows. Write one such as (min) or (per hour)."
    words, known = words_of(bracketed[1] if bracketed else text), {word for phrase in phrases() for word in phrase}

    def is_near(phrase: tuple[str, ...]) -> bool:
        return len(phrase) == len(words) and all(
            a == b or (a not in known and is_typo(a, b)) for a, b in zip(words, phrase)
        )

    near = {name for phrase, name in phrases().items() if is_near(phrase) and FORMS[name].field in fields}
    if len(near) == 1:
        return f"Did you mean {near.pop() + (f' ({bracketed[2]})' if bracketed else '')!r}?"
    choices = ", ".join(name for name, form in FORMS.items() if form.field in fields)
    if noun == "column":
        return f"It may change the answer, so it was not skipped. The known ones are {choices}."
    return f"The known ones are {choices}."
