"""The report: its files, what its figures are drawn from, and the page in a browser."""

import csv
import json
import re
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest

from setupq_agents import train
from setupq_baselines import CMu, Exhaustive, PaperHeuristic, solve
from setupq_baselines.rules.families import families
from setupq_env import IDLE, SERVE, SWITCH, SetupqError, evaluate, load_problem
from setupq_train import compare
from setupq_train.comparison.mistakes import IDLES, SERVES, SWITCHES
from setupq_train.output import plotting, text
from setupq_train.output.files import to_csv
from setupq_train.report import maps, slices, timeline
from setupq_train.report.contenders import Shown
from setupq_train.report.curves import spread
from setupq_train.report.files import REPORT_FILES
from setupq_train.report.thresholds import threshold_rows
from setupq_train.report.traces import trace

SAMPLES = Path(__file__).parents[1] / "samples"
NAMES = ["<script>alert(1)</script>", "=1+1", "$x^$", "[red]a", "_hidden", "塗装ライン", "خط الطلاء", "Краска"]
OWN_NAME = "<b>$mine$</b>"


def queue(name, arrival_rate, holding_cost, setup_cost, service_rate=1, **more):
    figures = {"arrival_rate": arrival_rate, "service_rate": service_rate, "holding_cost": holding_cost}
    return {"name": name, **figures, "setup_cost": setup_cost, **more}


# The example of the paper's section 3.
SECTION_3 = {"preemptive": True, "queue": [queue("dear", 0.2, 3, 40, 0.6), queue("cheap", 0.2, 1, 20, 0.6)]}
ODD_NAMES = {"queue": [queue(name, 0.1, 8 - k, 20, setup_time=2) for k, name in enumerate(NAMES)]}


class Page(HTMLParser):
    """A page's tags and text, with the text inside plots kept apart."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.prose, self.plotted, self.in_plot = [], [], [], False
        self.feed(path.read_text(encoding="utf-8"))
        self.words = " ".join("".join(self.prose).split())
        self.figures = [attributes["aria-label"] for tag, attributes in self.tags if tag == "svg"]

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        self.in_plot |= tag == "svg"

    def handle_endtag(self, tag):
        self.in_plot &= tag != "svg"

    def handle_data(self, data):
        (self.plotted if self.in_plot else self.prose).append(data.replace("\u200b", ""))


def rows(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def full(tmp_path_factory):
    """With an optimum and an agent."""
    comparison = compare("paper-4", {"agent": train("paper-4", algo="model-free", steps=1000)}, jobs=200_000)
    return comparison, comparison.write_report(tmp_path_factory.mktemp("full"))


@pytest.fixture(scope="module")
def odd(tmp_path_factory):
    """With odd names, set-up times, an unstable rule, a policy of the user's and no optimum."""
    comparison = compare(ODD_NAMES, {OWN_NAME: Exhaustive(ODD_NAMES, skip_empty=False)}, jobs=300_000, optimum=None)
    return comparison, comparison.write_report(tmp_path_factory.mktemp("odd"))


@pytest.mark.slow
def test_the_page_opens_with_the_answer_and_has_every_part(full):
    comparison, path = full
    page = Page(path)
    opening = page.words[: page.words.index("Ranking")]
    assert text.number(comparison.results[comparison.best].cost) in opening
    assert text.number(comparison.optimal.cost, 5) in opening
    for title in ("Optimal", "Heuristic", "Agent"):
        assert sum(f"Policy map for {title}," in figure for figure in page.figures) == comparison.problem.n_queues
    assert sum(figure.startswith("Timeline") for figure in page.figures) == 8
    assert sum(figure.startswith("Learning curve") for figure in page.figures) == 2
    assert all(
        part in page.words for part in ("for an operator", "Arrival rate", "Where it loses", "Repeat this run", "numba")
    )


@pytest.mark.slow
def test_the_files_hold_the_same_figures(full):
    comparison, path = full
    assert sorted(file.name for file in path.parent.iterdir()) == sorted(REPORT_FILES)
    figures = json.loads(path.with_suffix(".json").read_text())
    assert figures == comparison.to_dict()
    assert load_problem(figures["problem"]) == comparison.problem
    table = {row["policy"]: row for row in rows(path.with_suffix(".csv"))}
    assert float(table.pop("optimal")["cost"]) == comparison.optimal.cost
    assert {name: float(row["gap"]) for name, row in table.items()} == {
        name: policy["gap"] for name, policy in figures["policies"].items()
    }
    lengths = [float(row["mean_length"]) for row in rows(path.parent / "report-queues.csv") if row["policy"] == "gated"]
    assert lengths @ comparison.problem.holding_costs == pytest.approx(float(table["gated"]["holding_cost"]))


@pytest.mark.slow
def test_no_key_or_column_of_the_first_format_is_lost(full):
    def keys(figures, prefix=""):
        inner = (keys(value, f"{prefix}{key}.") for key, value in figures.items() if isinstance(value, dict))
        return {prefix + key for key in figures}.union(*inner)

    folder, sample = full[1].parent, SAMPLES / "report-v1"
    old, new = (json.loads((place / "report.json").read_text()) for place in (sample, folder))
    assert old["format_version"] == 1
    assert keys(old) <= keys(new)
    for name in REPORT_FILES[2:]:
        assert rows(sample / name)[0].keys() <= rows(folder / name)[0].keys()


@pytest.mark.slow
def test_names_stay_text_in_the_page_and_the_plots(odd):
    page = Page(odd[1])
    assert not {"script", "iframe"} & {tag for tag, _ in page.tags}
    assert all(name in page.words for name in (*NAMES, OWN_NAME))
    assert all(any(name in label for label in page.plotted) for name in (*NAMES, OWN_NAME))
    links = [value for _, attributes in page.tags for key, value in attributes.items() if key.endswith(("href", "src"))]
    assert links
    assert all(link.startswith(("#", "data:")) for link in links)
    ids = [attributes["id"] for _, attributes in page.tags if "id" in attributes]
    assert len(ids) == len(set(ids))


@pytest.mark.slow
def test_names_stay_text_in_a_spreadsheet(odd):
    names = [row["queue"] for row in rows(odd[1].parent / "report-queues.csv") if row["policy"] == "heuristic"]
    assert names == [f"'{name}" if name == "=1+1" else name for name in NAMES]


def test_a_csv_guards_formulas_but_not_negative_figures(tmp_path):
    row = {"a": " @cmd", "b": -1.5, "c": float("nan"), "d": "x\r=1", "e": np.True_}
    (tmp_path / "a.csv").write_bytes(to_csv([row]))
    assert rows(tmp_path / "a.csv") == [{"a": "' @cmd", "b": "-1.5", "c": "", "d": "x\\r=1", "e": "true"}]


@pytest.mark.slow
def test_the_page_says_what_is_missing_or_unstable(odd):
    words = Page(odd[1]).words
    for phrase in ("The cμ rule is unstable", "Gap to best", "No policy can cost less", "our extension", "Setting up"):
        assert phrase in words


@pytest.mark.parametrize(
    "problem",
    [
        {"queue": [queue("only", 0.5, 1, 5)]},
        {"queue": [queue("busy", 5e-7, 1e6, 5, 1e-6), queue("never", 0, 1, 5, 1e-6)]},
        {"queue": [queue(f"a long name with only its middle, {k}, to tell it by", 0.02, 1 + k, 5) for k in range(32)]},
    ],
    ids=["one queue", "no arrivals and tiny rates", "32 queues"],
)
@pytest.mark.filterwarnings("ignore:This problem is far")
@pytest.mark.slow
def test_edge_cases_have_a_report(problem, tmp_path, monkeypatch):
    monkeypatch.setattr(maps, "_STEPS", 200)
    monkeypatch.setattr(maps, "_MOST_ROWS", 2)
    comparison = compare(problem, jobs=30_000, optimum=None)
    page = Page(comparison.write_report(tmp_path))
    assert sum(figure.startswith("Timeline") for figure in page.figures) == 6
    assert not {"nan", "inf", "None"} & set(page.words.split())
    n = comparison.problem.n_queues
    assert len(rows(tmp_path / "report-thresholds.csv")) == n * (n - 1)


@pytest.mark.slow
def test_a_folder_that_cannot_be_written_is_refused(full):
    with pytest.raises(SetupqError, match="Cannot write"):
        full[0].write_report(full[1] / "inside")


def test_the_optimal_map_shows_the_thresholds_of_the_papers_section_3():
    view = slices.Slice(here=1, there=0, held=np.zeros(2, int), across=range(5), up=range(8))
    kinds = slices.decisions(load_problem(SECTION_3), solve(SECTION_3, 1e-5).policy, view)
    assert (kinds == SWITCHES).argmax(axis=0).tolist() == [1, 4, 4, 3, 3]
    assert kinds[0].tolist() == [IDLES, *[SERVES] * 4]


def test_a_map_tells_a_switch_to_a_third_queue():
    view = slices.Slice(here=2, there=1, held=np.array([1, 0, 0]), across=range(3), up=range(3))
    assert (slices.decisions(load_problem("paper-25"), CMu("paper-25"), view) == slices.LEAVES).all()


def test_only_the_rarest_states_are_faded():
    view = slices.Slice(here=0, there=1, held=np.zeros(2, int), across=range(0, 6, 2), up=range(2))
    visits = np.repeat([[0, 0], [3, 1], [5, 0]], [900, 95, 5], axis=0)
    assert maps.usual_cells(visits, view).tolist() == [[True, False, False], [False, True, False]]


@pytest.mark.slow
def test_at_a_high_load_the_maps_visit_queues_as_long_as_the_long_runs():
    comparison = compare({"queue": [queue("a", 0.5, 2, 0), queue("b", 0.48, 1, 0)]}, jobs=2_000_000, optimum=None)
    shown = Shown("cmu", "", "", comparison.policies["cmu"], comparison.results["cmu"])
    jobs = maps._Visits(comparison.problem, shown, seed=0).lengths.sum(axis=1)
    assert jobs.mean() == pytest.approx(0.98 / 0.02, rel=0.25)  # M/M/1


def test_a_timeline_accounts_for_the_machines_time():
    problem = load_problem({"queue": [queue("a", 0.2, 1, 0, setup_time=1), queue("b", 0.2, 1, 0, setup_time=1)]})
    run = trace(problem, Exhaustive(problem), seed=0, starts=np.zeros((1, 2)), steps=8000)
    spent = np.bincount(timeline.activities(problem, run), np.diff(run.times[:, 0]))
    assert spent[timeline.SERVING] / spent.sum() == pytest.approx(problem.load, rel=0.08)
    assert spent[timeline.SETTING_UP] == pytest.approx(np.count_nonzero(np.diff(run.positions[:, 0])))


def test_a_timeline_puts_the_lanes_of_a_family_together_and_counts_the_moves_between_families(tmp_path):
    problem = load_problem(Path(__file__).parents[2] / "examples" / "car-seats.toml")
    kinds = [name.split()[0] for name in problem.names]
    assert families(problem).tolist() == [kinds.index(kind) for kind in kinds]
    rule = Exhaustive(problem)
    result = evaluate(problem, rule, 200_000)
    (tmp_path / "plot").write_text(timeline.timelines(problem, [Shown("", "", "", rule, result)], 0).plots[0], "utf-8")
    page = Page(tmp_path / "plot")
    lanes = [label.split()[0] for label in page.plotted if label in problem.names]
    assert lanes == sorted(kinds, key=kinds.index)
    every, between = map(int, re.findall(r"\d+", page.figures[0]))
    assert 0.8 * every < between <= every  # the file's order takes the families in turn


@pytest.mark.slow
def test_each_queues_time_in_the_system_and_run_length_are_reported(full):
    comparison, path = full
    table, problem = rows(path.parent / "report-queues.csv"), comparison.problem
    for row in table:  # Little's law
        rate = problem.arrival_rates[problem.names.index(row["queue"])]
        assert float(row["time_in_system"]) * rate == pytest.approx(float(row["mean_length"]), rel=0.02)
    runs = np.array([float(row["run_length"]) for row in table if row["policy"] == "exhaustive"])
    assert (problem.arrival_rates / runs).sum() == pytest.approx(comparison.results["exhaustive"].switch_rate, rel=0.02)
    words, longest = Page(path).words, max(comparison.results[comparison.best].times_in_system)
    assert f"stay longest: {text.number(longest, 3)} units of time" in words
    assert text.number(runs[0], 3) in words[words.index("Mean run length") :]


def test_an_operator_who_follows_the_table_acts_as_the_heuristic_does():
    heuristic = PaperHeuristic("paper-54")
    names, table = heuristic.problem.names, list(threshold_rows(heuristic.problem))
    generator = np.random.default_rng(0)
    for lengths, here in zip(generator.geometric(0.2, (500, 4)) - 1, generator.integers(4, size=500), strict=True):
        state, jobs = "busy" if lengths[here] else "empty", dict(zip(names, lengths, strict=True))
        scores = {
            names.index(row["to"]): row["priority"] - row[f"{state}_charge"] / jobs[row["to"]]
            for row in table
            if row["at"] == names[here] and jobs[row["to"]] >= (row[f"{state}_threshold"] or np.inf)
        }
        action = SWITCH + max(scores, key=scores.get) if scores else SERVE if lengths[here] else IDLE
        assert action == heuristic.predict(np.concatenate([lengths, np.eye(4)[here]]))[0]


def test_labels_of_close_baselines_are_moved_apart():
    assert spread([0.1, 0.12, 0.98, 0.99], 0.1, 1.0) == pytest.approx([0.1, 0.2, 0.9, 1.0])


def test_a_legend_keeps_a_name_that_starts_with_an_underscore():
    with plotting.style():
        figure = plotting.new_figure(2, 2)
        figure.subplots().plot([0, 1], label=plotting.label("_hidden"))
        figure.legend()
    assert "_hidden" in plotting.to_svg(figure, "a line")


@pytest.mark.parametrize(
    ("shown", "expected"),
    [
        (text.with_interval(1234.56, 7.8), "1,235 ± 8"),
        (text.with_interval(2.5e-7, 1.2e-9), "2.500e-07 ± 1.2e-09"),
        (text.with_interval(1234.56, 0.04), "1,235 ± 0.04"),
        (text.percent(-1e-7, signed=True), "+0.00%"),
        (text.plain("a\x1b[2J\u202e\n"), "a\\x1b[2J\\u202e\\n"),
        (text.plain("塗装ライン第二工場", 12), "塗装ラ…工場"),
    ],
)
def test_figures_and_names_as_shown(shown, expected):
    assert shown == expected


MEASURE_FIGURES = """() => [...document.querySelectorAll("svg")].map(svg => {
    const box = svg.getBoundingClientRect(), labels = [...svg.querySelectorAll("text")];
    const outside = r => Math.max(box.left - r.left, r.right - box.right, box.top - r.top, r.bottom - box.bottom) > 4;
    return {
        width: box.width, height: box.height, marks: svg.querySelectorAll("path, image").length, labels: labels.length,
        cut: labels.filter(label => outside(label.getBoundingClientRect())).map(label => label.textContent),
    };
})"""


@pytest.mark.parametrize("report", ["full", "odd"])
@pytest.mark.slow
def test_in_a_browser_every_figure_is_drawn_with_no_error_and_no_request(browser, report, request):
    path = request.getfixturevalue(report)[1]
    page, complaints, requests = browser.new_page(offline=True), [], []
    for event in ("console", "pageerror", "dialog"):
        page.on(event, lambda complaint: complaints.append(complaint))
    page.on("request", lambda sent: requests.append(sent.url))
    page.goto(path.as_uri())
    for width in (1280, 375):
        page.set_viewport_size({"width": width, "height": 800})
        figures = page.evaluate(MEASURE_FIGURES)
        assert len(figures) == len(Page(path).figures)
        for figure in figures:
            assert min(figure["width"], figure["height"]) > 120
            assert min(figure["marks"], figure["labels"]) > 4
            assert figure["cut"] == []
        assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert complaints == []
    assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]
