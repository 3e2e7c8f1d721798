import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from experiments.fuzz import PARSERS, WORDS, survives
from jaxrbm import InputError
from jaxrbm.reading import routes, units, words
from jaxrbm.reading.numbers import number

SIZES = st.floats(1e-9, 1e9)


@pytest.mark.parametrize("parser", PARSERS, ids=lambda parser: parser.__name__)
@settings(max_examples=150)
@given(parts=st.lists(st.sampled_from(WORDS) | st.text(max_size=3), max_size=25))
def test_any_text_is_read_or_refused(parser, parts):
    assert survives(parser, "".join(parts)) in ("read", "refused")


@given(SIZES)
def test_a_number_is_read_with_either_mark(value):
    assert number(repr(value)) == number(repr(value).replace(".", ","), ",") == value
    assert number(f"{value!r}%") == pytest.approx(value / 100)


@given(SIZES, st.sampled_from([("s", 1), ("min", 60), ("Hours", 3600), ("wk", 604800)]))
def test_times_and_rates_convert(value, unit):
    name, seconds = unit
    for text, power in ((f"{value!r} {name}", 1), (f"{value!r}/{name}", -1), (f"{value!r} jobs per {name}", -1)):
        found = units.amount(text)
        assert found.value * units.scale(found.unit, "second") == pytest.approx(value * seconds**power)


@given(st.integers(0, 99), st.integers(0, 59), st.integers(0, 59))
def test_clock_times(hours, minutes, seconds):
    for text in (f"{hours}:{minutes:02}:{seconds:02}", f"{hours}h {minutes}min {seconds}s"):
        found = units.amount(text)
        assert found.value * units.scale(found.unit, "second") == pytest.approx(3600 * hours + 60 * minutes + seconds)


@given(st.dictionaries(st.from_regex(r"[a-d0-9]{1,3}", fullmatch=True), st.floats(0.001, 0.2), max_size=4))
def test_routes_come_back_whatever_separates_them(chances):
    for between in (",", ", ", "; ", "|"):
        text = between.join(f"{name}:{chance!r}" for name, chance in chances.items())
        assert routes.chances(routes.split_routes(text), routes.Names(chances), ".") == chances


@pytest.mark.parametrize("form", [name for name, form in words.FORMS.items() if form.field in words.STATION_FIELDS])
def test_a_hint_never_leads_to_another_quantity(form):
    for slip in {form[:n] + form[n + 1 :] for n in range(len(form))} - words.FORMS.keys():
        try:
            assert words.header(slip, words.STATION_FIELDS, "column").form == form
        except InputError as error:
            assert "Did you mean" not in str(error) or f"Did you mean {form!r}" in str(error)
