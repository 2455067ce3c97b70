"""Text files as people save them: each gives the clean problem, or a message that names the cause."""

import json
import os
import re
import tomllib
from pathlib import Path

import pytest

from setupq_env.errors import ProblemError, SetupqError
from setupq_env.files.cells import Cell
from setupq_env.files.loading import load_problem
from setupq_env.files.numbers import read_count
from setupq_env.files.starter import write_starter

ROOT = Path(__file__).parents[2]
CLEAN = {
    "queue": [
        {"name": "grün", "arrival_rate": 0.22, "service_rate": 1.125, "holding_cost": 4, "setup_cost": 1200},
        {"name": "blue", "arrival_rate": 0.2, "service_rate": 0.8, "holding_cost": 1.5, "setup_cost": 20},
    ]
}
HEADER = "name,arrival_rate,service_rate,holding_cost,setup_cost"
CSV = f"{HEADER}\ngrün,0.22,1.125,4,1200\nblue,0.2,0.8,1.5,20\n"
EUROPEAN = CSV.replace(",", ";").replace(".", ",")
TOML = "".join(
    "[[queue]]\n" + "".join(f"{key} = {value!r}\n" for key, value in queue.items()) for queue in CLEAN["queue"]
)
TEXTS = {"csv": CSV, "toml": TOML, "json": json.dumps(CLEAN, indent=1, ensure_ascii=False)}
FROM_TO = "name,arrival_rate,service_rate,holding_cost,From B,from a\na,0.1,1,1,25,\nb,0.1,1,1,-,40\n"


def case_id(value):
    return ascii(value[-30:]) if isinstance(value, str | bytes) else None


@pytest.fixture
def load(tmp_path):
    def load(content, suffix="csv"):
        path = tmp_path / f"line.{suffix}"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_problem(path)

    return load


@pytest.fixture
def refusal(load):
    def refusal(content, suffix="csv"):
        with pytest.raises(ProblemError, match=f"line.{suffix}: ") as error:
            load(content, suffix)
        assert str(error.value).isprintable()
        return str(error.value)

    return refusal


def with_column(heading, first, second=""):
    return "".join(f"{line},{cell}\n" for line, cell in zip(CSV.splitlines(), (heading, first, second), strict=True))


@pytest.mark.parametrize("suffix", TEXTS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings_and_line_ends(load, suffix, encoding):
    for line_end in ("\n", "\r\n", "\r"):
        assert load(TEXTS[suffix].replace("\n", line_end).encode(encoding), suffix) == load_problem(CLEAN)


@pytest.mark.parametrize(
    "text",
    [
        CSV.replace(",", ";"),
        CSV.replace(",", "\t"),
        CSV.replace(",", " , "),
        CSV.replace("\n", ",,\n"),
        CSV.replace("\n", "\n\n,,,,\n"),
        CSV.rstrip(),
        "sep=|\n" + CSV.replace(",", "|"),
        "".join(f",{line}\n" for line in CSV.splitlines()),
        "Line 4; week 12,,,,\nArrival rate: jobs an hour\n\n" + CSV + "# checked, and found right\n",
        CSV.replace(HEADER, "NAME,Arrival Rate,serviceRate, holding-cost ,Set-up\xa0Cost"),
        CSV.replace("0.22", "2.2E-01").replace("0.8", ".8").replace("1.5", "１．５"),
        CSV.replace("1200", '"1,200"'),
        CSV.replace("1200", '" $1,200.00 "').replace("20\n", "$20\n"),
        CSV.replace("1200", "CHF 1'200"),
        EUROPEAN,
        EUROPEAN.replace("1200", "1.200"),
        EUROPEAN.replace("1200", "1\u202f200,00\xa0€"),
        '"' + EUROPEAN.strip().replace(";", '","').replace("\n", '"\n"') + '"',
        with_column("Notes", '"one, two;\n""three"""', '5" pipe'),
        with_column("setup_time", "", "0"),
        with_column("preemptive", "FALSCH"),
        with_column("from grün,from blue", ",", ","),
    ],
    ids=case_id,
)
def test_csv_forms(load, text):
    assert load(text) == load_problem(CLEAN)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (f'{HEADER}\na,1,5,4,"1,200"', "cell E2 is '1,200', which is ambiguous"),
        (f"{HEADER}\na,1,5,4,1.200".replace(",", ";"), "could be 1.2 or 1200"),
        (f"{HEADER}\na,1,5,4,1.200 €", "ambiguous"),
        (EUROPEAN.replace("0,8", "0.8"), "C3 ('0.8') and B2 ('0,22') have different decimal marks"),
        (CSV.replace("1200", "$1200").replace("20\n", "€20\n"), "different currency signs"),
        (CSV.replace("1200", '"12,00.5"'), "cell E2 is '12,00.5', which is not a number"),
        (CSV.replace("1200", "10²"), "not a number"),
        (CSV.replace("1200", "1_200"), "not a number"),
        (CSV.replace("1200", "(1200)"), "not a number"),
        (CSV.replace("1200", "NaN"), "cell E2 is 'NaN'"),
        (CSV.replace("1200", "−$5"), "setup_cost (cell E2) is -5"),
        (CSV.replace("0.22", "22%"), "cell B2 is '22%', a percentage"),
        (CSV.replace("0.8", ""), "service_rate (cell C3) is missing"),
        (CSV.replace("1200", "1,200"), "cell F2 is '200', in a column with no heading"),
        (with_column("notes", "").replace("1200,", "1,200"), "comma inside a number"),
        (with_column("setup_time", "").replace("1200", "1,200"), "comma inside a number"),
        (with_column("notes", '"', '"'), "cell F2 opens a quotation mark"),
        (with_column("notes", "", '"open'), "cell F3 opens a quotation mark"),
        (with_column("setup_tme", "1"), "cell F1 is 'setup_tme', an unknown column. Did you mean 'setup_time'?"),
        (
            with_column("Setup time (min)", "1"),
            "there is none for 'arrival_rate' (cell B1), 'service_rate' (cell C1), 'h",
        ),
        (with_column("Setup Cost", "1"), "duplicate of the heading in cell E1"),
        (with_column("preemptive", "yes", "no"), "true in cell F2 and false in cell F3"),
        (with_column("preemptive", "maybe"), "true or false"),
        (with_column("format_version,new", "4,1"), "Upgrade setupq"),
        (with_column("\x1b[2J", "1"), r"'\x1b[2J'"),
        ("preemptive,true\n" + CSV, "above the header"),
        ("setup_time = 2\n" + CSV, "above the header"),
        ("red,0.01,1,1,1\n" + CSV, "row 1 holds figures"),
        (CSV + "Total,0.42,1.925,5.5,1220\n", "summary"),
        (CSV.replace("blue", "# blue"), "meant as a comment"),
        (CSV + "red\n", "cell A4 is 'red', in a row with no figures"),
        (CSV.replace("blue", "grün"), "duplicate name"),
        (CSV.replace("grün", "серый").encode("cp1251"), "Save the file as UTF-8"),
        (CSV.replace("grün", "biały").encode("cp1250"), "Save the file as UTF-8"),
        (CSV.encode("utf-16")[:-1], "not valid utf-16"),
        (HEADER, "no queue below the header"),
        ("name,a,b\narrival_rate,1,2\nservice_rate,5,5\n", "no header row"),
        (FROM_TO.replace("From B", "from c"), "cell E1 is 'from c', which names no single queue"),
        (FROM_TO.replace("From B", "from_a"), "duplicate of the column from 'a'"),
        (FROM_TO.replace("From B", "notes"), "the column 'from b' is missing"),
        (FROM_TO.replace("25", ""), "from 'b' to 'a' (cell E2) is missing"),
        (FROM_TO.replace("-", "3"), "from 'b' to 'b' (cell E3) is 3"),
        (HEADER + "\n,0.0001,1,1,1" * 1001, "too many queues"),
        (b"", "empty"),
        (b"\xef\xbb\xbf \r\n", "empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "not text"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "old .xls workbook"),
    ],
    ids=case_id,
)
def test_csv_refusals(refusal, text, words):
    assert words in refusal(text)


def test_a_from_cell_is_the_cost_of_entering_its_row(load):
    assert load(FROM_TO).setup_costs == ((0, 40), (25, 0))


def test_a_preemptive_column(load):
    assert load(with_column("Preemptive", "", "TRUE")).preemptive


def test_a_settled_doubt_is_logged(load, caplog):
    load(CSV)
    assert not caplog.messages
    load(EUROPEAN.replace("1200", "1.200").encode("cp1252"))
    assert "cell E2, '1.200', was read as 1200" in caplog.messages[0]
    assert "Windows-1252" in caplog.messages[1]
    assert load(f"{HEADER}\na,1,5,4,1.200").queues[0].setup_cost == 1.2
    assert "was read as 1.2 and not as 1200" in caplog.messages[2]


@pytest.mark.parametrize(
    ("text", "suffix", "words"),
    [
        (TOML + "holding_cost = 2\n", "toml", "a duplicate key (at line 13"),
        (TOML.replace("0.22", "0,22"), "toml", "in 'arrival_rate = 0,22'"),
        (TOML + "preemptive = true\n", "toml", "Move it to the top"),
        (TOML + "[notes]\nsetup_time = 1\n", "toml", "notes is a table"),
        (TOML.replace("0.22", "2024-01-02"), "toml", "arrival_rate is a value of type date"),
        ("a = " + "[" * 100_000, "toml", "nested more than 32 deep"),
        ("a." * 100_000 + "a = 1", "toml", "nested more than 32 deep"),
        ("a = " + "9" * 5000, "toml", "thousands of digits"),
        ("[[queue]]\n" * 60_000, "toml", "too many entries"),
        ("[" * 100_000 + "]" * 100_000, "json", "nested more than 32 deep"),
        ('{"queue": [], "queue": []}', "json", "duplicate key 'queue'"),
        (TEXTS["json"].replace("0.22", "NaN"), "json", "arrival_rate is nan"),
        (TEXTS["json"][:-1], "json", "not valid JSON"),
        ("[1]", "json", "the problem is a list"),
        (CSV, "yaml", "Save it as .toml, .json, .csv or .xlsx"),
    ],
    ids=case_id,
)
def test_toml_and_json_refusals(refusal, text, suffix, words):
    assert words in refusal(text, suffix)


def test_brackets_in_text_are_not_nesting(load):
    notes = "[" * 50 + ".a" * 50
    assert load(f'# {notes}\nnotes = """\\"\n{notes}"""\n{TOML}notes = \'{notes}\'', "toml") == load_problem(CLEAN)


def test_what_is_not_an_ordinary_small_file(tmp_path):
    (tmp_path / "folder.csv").mkdir()
    with (tmp_path / "huge.json").open("wb") as file:
        file.truncate(10**9)
    cases = {"missing.toml": "no such file", "folder.csv": "a folder", "huge.json": "the limit is 10 MB"}
    if hasattr(os, "mkfifo"):
        os.mkfifo(tmp_path / "pipe.csv")
        cases |= {"pipe.csv": "a device, pipe or socket", os.devnull: "a device, pipe or socket"}
    for name, words in cases.items():
        with pytest.raises(ProblemError, match=words):
            load_problem(tmp_path / name)


@pytest.mark.parametrize(
    ("text", "others", "count"),
    [("1,000", ["3"], 1000), ("2.000", ["never", "12"], 2000), ("1.250", [], 1250), ("5.000", ["0.000"], 5)],
)
def test_counts_with_a_thousands_separator(text, others, count):
    assert read_count(Cell(1, 1, text), [Cell(2, 1, other) for other in others]) == count


def test_counts_that_may_all_have_three_decimals():
    with pytest.raises(ProblemError, match="ambiguous"):
        read_count(Cell(1, 1, "5.000"), [Cell(2, 1, "12.000")])


def measured(name):
    return f"arrival_rate,holding_cost,setup_cost,service_samples\n0.0001,1,1,{name}\n"


@pytest.mark.parametrize(
    "content",
    [
        "1.5\n2.125\n12\n",
        "1,5\r\n2,125\r\n12",
        "Bench 2\n\ntime\n1.5\n\n2.125\n# a pause\n12\n",
        'Zeit\n"1,5"\n"2,125"\n12\n'.encode("utf-16"),
        "time,\n1.5,\n2.125,\n12,\n",
        "time;notes\n1,5;first\n2,125;\n12;3\n",
        "1.5, 2.125, 12",
    ],
    ids=case_id,
)
def test_sample_files(load, tmp_path, content):
    (tmp_path / "data").mkdir()
    (tmp_path / "data/times.txt").write_bytes(content.encode() if isinstance(content, str) else content)
    problem = load(measured("data\\times.txt"))
    assert problem.queues[0].service_samples == (1.5, 2.125, 12)
    queue = {"arrival_rate": 0.0001, "holding_cost": 1, "setup_cost": 1, "service_samples": tmp_path / "data/times.txt"}
    assert load_problem({"queue": [queue]}) == problem


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("1.5\n0\n", "the time in cell A2 is 0"),
        ("1.5x\n2\n", "cell A1 is '1.5x'"),
        ("NaN\n2\n", "cell A1 is 'NaN'"),
        ("time\nabout 1.5\n2\n", "a heading or a time"),
        ("2\nmean\n2\n", "cell A2 is 'mean'"),
        ("0:45\n1:30\n", "cell A1 ('0:45') has a unit of time"),
        ("job,time\n1,5\n2,7\n", "second column"),
        ("1,5.5\n2,7\n", "second column"),
        ("".join(f"{k},7\n" for k in range(1, 20)), "could separate columns"),
        ("1,200\n1,350\n", "ambiguous"),
        ("987\n1.234\n", "ambiguous"),
        ("time\n", "no times"),
        ("1\n" * 1_000_001, "too many service_samples"),
    ],
    ids=case_id,
)
def test_sample_file_refusals(refusal, tmp_path, content, words):
    (tmp_path / "times.csv").write_text(content)
    message = refusal(measured("times.csv"))
    assert "service_samples (cell D2)" in message
    assert "times.csv: " in message
    assert words in message


def test_a_sample_file_must_be_beside_the_problem(refusal, tmp_path):
    assert "no such file" in refusal(measured("times.csv"))
    for name in ("../times.csv", tmp_path.parent / "times.csv", "C:\\times.csv"):
        assert "outside the problem's folder" in refusal(measured(name))


@pytest.mark.parametrize("suffix", ["toml", "json", "csv", "xlsx"])
def test_starter_files_and_the_samples_of_version_1(tmp_path, suffix):
    path = write_starter(str(tmp_path / f"line.{suffix}"))
    for problem in (load_problem(path), load_problem(ROOT / f"tests/samples/problem-v1.{suffix}")):
        assert problem.names == ("brackets", "panels")
        assert problem.loads == pytest.approx([1.2 * 0.25, 0.6 * 0.5])
        assert problem.setup_matrix.tolist() == [[0, 60], [40, 0]]

    path.write_text("mine")
    with pytest.raises(SetupqError, match="exists already"):
        write_starter(path)
    assert path.read_text() == "mine"


@pytest.mark.parametrize("name", ["line.yaml", "line", "missing/line.csv"])
def test_a_starter_that_cannot_be_written_leaves_nothing(tmp_path, name):
    with pytest.raises(SetupqError, match="Cannot write"):
        write_starter(tmp_path / name)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("suffix", ["toml", "json", "csv", "xlsx"])
def test_the_samples_of_version_2(suffix):
    problem = load_problem(ROOT / f"tests/samples/problem-v2.{suffix}")
    assert (problem.names, problem.time_unit) == (("brackets", "panels"), "hour")
    assert problem.loads == pytest.approx([1.2 * 0.25, 0.6 * 0.5])
    assert problem.holding_costs.tolist() == [6, 2]
    assert problem.setup_matrix.tolist() == [[0, 60], [40, 0]]
    assert problem.setup_times.tolist() == [[0, 0.5], [0.25, 0]]
    assert problem.changeovers.time_scvs.tolist() == [0.2, 0]


def test_the_starters_hints_work(tmp_path):
    text = write_starter(tmp_path / "line.toml").read_text()
    text = re.sub(r"(?m)^setup_(cost|time) .*", "", re.sub(r"# (time_unit|setup_\w+) =", r"\1 =", text))
    problem = load_problem(tomllib.loads(text))
    assert (problem.time_unit, problem.setup_times[0, 1], problem.setup_matrix[0, 1]) == ("hour", 0.5, 60)

    text = write_starter(tmp_path / "line.csv").read_text()
    for key, unit in re.findall(r"(\w+) (\((?:per day of 16 h|min|\$/h)\))", text):
        text = text.replace(f",{key},", f",{key} {unit},")
    (tmp_path / "line.csv").write_text(text)
    assert load_problem(tmp_path / "line.csv").loads == pytest.approx([1.2 / 16 * 0.25 / 60, 0.6 / 16 * 0.5 / 60])


def test_the_car_seats_are_one_problem_in_both_files():
    toml, workbook = (load_problem(ROOT / f"examples/car-seats.{suffix}") for suffix in ("toml", "xlsx"))
    assert workbook == toml
    families = [name.split()[0] for name in toml.names]
    assert toml.setup_times.tolist() == [
        [0 if i == j else 3 if left == entered else 10 for j, entered in enumerate(families)]
        for i, left in enumerate(families)
    ]


def test_the_example_files(caplog):
    names = ("press.toml", "paint-line.csv", "test-bench.xlsx")
    press, paint, bench = (load_problem(ROOT / "examples" / name) for name in names)
    assert press.setup_times.tolist() == [0.5, 0.25]
    assert paint.setup_matrix[paint.names.index("black"), paint.names.index("white")] == 90
    assert len(bench.queues[0].service_samples) == 60
    assert max(press.load, paint.load, bench.load) <= 0.8
    assert not caplog.messages
