"""Whatever the loader is fed, it gives a sound problem or its own error; and what it reads is what was written."""

import csv
import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from setupq_env.errors import ProblemError
from setupq_env.files.loading import load_problem
from setupq_env.model.schema import PROBLEM_KEYS, QUEUE_KEYS, SERVICES

SAMPLES = Path(__file__).parents[1] / "samples"
SUFFIXES = ("toml", "json", "csv", "xlsx")
seeded = settings(
    derandomize=True, database=None, deadline=None, max_examples=100, suppress_health_check=list(HealthCheck)
)

characters = st.sampled_from(list("0123456789.,;\t\n\r\"'#=[]{}-e $%\\/\0\x1b\xa0é\u202e\ud800"))
words = st.sampled_from(QUEUE_KEYS + PROBLEM_KEYS + SERVICES) | st.lists(characters, max_size=8).map("".join)
unit_words = st.sampled_from([*"()[]/:,.01$#-\n ", "h", " day", " of 0 h", "per ", "to", "from ", "9" * 400, "٣", "²"])
scalars = st.none() | st.booleans() | st.integers() | st.floats() | words | st.binary(max_size=3)
structures = st.recursive(
    scalars | st.lists(st.floats(), max_size=3).map(np.array),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(words | st.integers(), inner, max_size=3),
    max_leaves=6,
)
splices = st.lists(
    st.tuples(
        st.integers(0, 700), st.integers(0, 6), st.binary(max_size=3) | words.map(lambda w: w.encode(errors="ignore"))
    ),
    min_size=1,
    max_size=3,
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("problems")


def check_sound_or_refused(source):
    try:
        problem = load_problem(source)
    except ProblemError as error:
        assert str(error).isprintable()
        return
    assert problem.load < 1
    assert np.isfinite(problem.service_second_moments).all()
    assert load_problem(json.loads(json.dumps(problem.to_dict()))) == problem


def spliced(content, edits):
    """Edits count from the end, where the samples have their figures."""
    for distance, length, insert in edits:
        start = max(len(content) - distance, 0)
        content = content[:start] + insert + content[start + length :]
    return content


@pytest.mark.slow
@seeded
@given(st.binary(max_size=60) | st.lists(words).map(lambda parts: "".join(parts).encode(errors="ignore")))
def test_arbitrary_bytes(folder, content):
    for suffix in SUFFIXES:
        (folder / f"bytes.{suffix}").write_bytes(content)
        check_sound_or_refused(folder / f"bytes.{suffix}")
    queue = {"arrival_rate": 1e-9, "holding_cost": 1, "setup_cost": 1, "service_samples": folder / "bytes.csv"}
    check_sound_or_refused({"queue": [queue]})


@pytest.mark.slow
@seeded
@given(splices)
def test_damaged_files(folder, edits):
    for suffix in SUFFIXES:
        (folder / f"damaged.{suffix}").write_bytes(spliced((SAMPLES / f"problem-v1.{suffix}").read_bytes(), edits))
        check_sound_or_refused(folder / f"damaged.{suffix}")


@pytest.mark.slow
@seeded
@given(st.lists(st.tuples(st.integers(0, 330), st.integers(0, 4), unit_words.map(str.encode)), min_size=1, max_size=3))
def test_damaged_units_and_tables(folder, edits):
    names = ("problem-v2.csv", "problem-v2.toml", "problem-v2-times.csv")
    for damaged in (names[0], names[2]):
        for name in names:
            (folder / name).write_bytes(spliced((SAMPLES / name).read_bytes(), edits if name == damaged else []))
        check_sound_or_refused(folder / names[damaged != names[0]])


@pytest.mark.slow
@seeded
@given(splices)
def test_damaged_sheets(folder, edits):
    with zipfile.ZipFile(SAMPLES / "problem-v1.xlsx") as source, zipfile.ZipFile(folder / "sheet.xlsx", "w") as copy:
        for name in source.namelist():
            copy.writestr(name, spliced(source.read(name), edits if "sheet1" in name else []))
    check_sound_or_refused(folder / "sheet.xlsx")


@pytest.mark.slow
@seeded
@given(structures)
def test_arbitrary_structures_at_every_key(value):
    queue = {"arrival_rate": 0.1, "service_rate": 1, "holding_cost": 1, "setup_cost": 1}
    sources = [value, {"queue": [value]}, {"queue": [queue | {"service_rate": None, "service_samples": value}]}]
    sources += [{"queue": [queue | {"setup_cost": None}], "setup_costs": rows} for rows in (value, [value], [[value]])]
    sources += [{"queue": [queue], key: value} for key in PROBLEM_KEYS]
    sources += [{"queue": [queue | {key: value}]} for key in QUEUE_KEYS]
    for source in sources:
        check_sound_or_refused(source)


@seeded
@given(
    costs=st.lists(
        st.tuples(st.integers(1, 10**7) | st.integers(1000, 9999), st.integers(0, 4)), min_size=1, max_size=3
    ),
    marks=st.sampled_from([(".", ""), (".", ","), (".", "'"), (",", ""), (",", "."), (",", "\xa0")]),
    currency=st.sampled_from(["{}", "${}", "{} €", "kr {}"]),
    delimiter=st.sampled_from(",;\t"),
)
def test_numbers_in_any_locale_are_right_or_called_ambiguous(folder, caplog, costs, marks, currency, delimiter):
    shown = [f"{digits / 10**places:,.{places}f}" for digits, places in costs]
    local = [currency.format(number.translate({ord("."): marks[0], ord(","): marks[1]})) for number in shown]
    text = io.StringIO()
    header = ("arrival_rate", "service_rate", "holding_cost", "setup_cost")
    csv.writer(text, delimiter=delimiter).writerows([header, *((1, 9, 1, cost) for cost in local)])
    (folder / "locale.csv").write_bytes(text.getvalue().encode())
    caplog.clear()
    try:
        problem = load_problem(folder / "locale.csv")
    except ProblemError as error:
        assert "ambiguous" in str(error)
        assert all(places in (0, 3) for _, places in costs)
        return
    if [queue.setup_cost for queue in problem.queues] != [float(number.replace(",", "")) for number in shown]:
        # A bare 1.200 between commas is also what a plain file holds, so it is taken as a decimal, with a warning.
        assert (delimiter, marks, currency) == (",", (",", "."), "{}")
        assert "was read as" in caplog.text
