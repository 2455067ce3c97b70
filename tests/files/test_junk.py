"""A wrong file is refused after a fixed amount of work, however long it is. Work is counted in calls, not in time."""

import cProfile
import json
import zipfile
from pathlib import Path

import pytest

from setupq_env import load_problem
from setupq_env.errors import ProblemError

QUEUE = {"arrival_rate": 0.1, "holding_cost": 1, "setup_cost": 1}
HEADER = "Owner,arrival_rate,service_rate,holding_cost,setup_cost\n"
JUNK = {
    "wide": ("", "abc,1;" * 8000 + "\n"),
    "tall": ("", "12,abc\n"),
    "words": ("", "abcdefgh\n"),
    "quoted": ("", '"' + "abcdefghij,1x,y\n" * 2000 + '"\n'),
    "below a header": (HEADER, "abcdefgh\n"),
}


def calls_to_refuse(path):
    with cProfile.Profile(builtins=False) as profile, pytest.raises(ProblemError):
        load_problem(path)
    return sum(entry.callcount for entry in profile.getstats() if not isinstance(entry.code, str))


@pytest.mark.slow
@pytest.mark.parametrize("kind", JUNK)
@pytest.mark.parametrize("role", ["line.csv", "line.toml", "line.json", "service_samples", "setup_times"])
def test_text(write, kind, role):
    start, piece = JUNK[kind]
    path = write(role if "." in role else "junk.csv", start + piece * (3_000_000 // len(piece)))
    if role == "service_samples":
        path = write("line.json", json.dumps({"queue": [QUEUE | {role: "junk.csv"}]}))
    if role == "setup_times":
        path = write("line.json", json.dumps({role: "junk.csv", "queue": [QUEUE | {"service_rate": 1}]}))
    assert calls_to_refuse(path) < 1_000_000  # the file has 300,000 cells or more, and to read one takes 5 or more


def test_a_workbook(tmp_path):
    rows = b"<row><c><v>1</v></c><c><v>2</v></c></row>" * 50_000
    sample = Path(__file__).parents[1] / "samples/problem-v1.xlsx"
    with zipfile.ZipFile(sample) as source, zipfile.ZipFile(tmp_path / "junk.xlsx", "w") as junk:
        for name in source.namelist():
            is_sheet = name.endswith("sheet1.xml")
            junk.writestr(
                name, b"<worksheet><sheetData>%b</sheetData></worksheet>" % rows if is_sheet else source.read(name)
            )
    load_problem(sample)  # for the imports
    assert calls_to_refuse(tmp_path / "junk.xlsx") < 100_000
