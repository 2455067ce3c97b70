"""Rule cards as a user meets them: in a comparison, in its folder, on paper, and through `setupq decide`."""

import json
import re
from itertools import product
from pathlib import Path

import numpy as np
import pytest

import runner_tasks
from command_support import QUICK, write_problem
from setupq_agents import load, pretrained
from setupq_baselines import CMu, ThresholdRule, load_rule, solve
from setupq_env import SERVE, SWITCH, evaluate, load_problem
from setupq_train import compare
from setupq_train.comparison.findings import rule_verdict
from setupq_train.report import page as report_page
from setupq_train.sweeps import sweep

PLAIN = ["compare", "paper-7", *QUICK, "--no-solve"]
EXHAUSTIVE = "at,to,busy,empty\nqueue 1,queue 2,never,1\nqueue 2,queue 1,never,1\n"


@pytest.fixture(autouse=True)
def no_plots(monkeypatch):
    """They take most of a report's time, and are tested elsewhere."""
    draw = report_page.draw_plots
    monkeypatch.setattr(report_page.maps, "policy_maps", lambda *arguments: [])
    monkeypatch.setattr(report_page, "draw_plots", lambda result, shown, progress: draw(result, shown[:1], progress))


def test_a_report_has_a_tuned_rule_whose_file_scores_the_same(setupq):
    assert "tuned" not in setupq(*PLAIN, "--json")["policies"]
    result = setupq(*PLAIN, "--out", "out", "--json")
    tuned = result["policies"]["tuned"]
    assert Path(result["rule_file"]) == Path("out/rule.csv")
    assert tuned["cost"] == evaluate("paper-7", load_rule("out/rule.csv", "paper-7"), 100_000).cost
    assert tuned["cost"] < result["policies"]["exhaustive"]["cost"]
    assert setupq(*PLAIN, "--tune", "--json")["policies"]["tuned"] == tuned
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert page.index("a card for the machine") < page.index("<h2>Ranking")


def test_todays_practice_is_scored_and_its_saving_stated(setupq):
    Path("today.csv").write_text(EXHAUSTIVE)
    Path("stuck.csv").write_text(EXHAUSTIVE.replace(",1\n", ",never\n"))
    flags = ["--tune", "--rule", "today.csv", "--rule", "stuck.csv"]
    policies = setupq(*PLAIN, *flags, "--json")["policies"]
    assert list(policies)[-2:] == ["rule", "rule-2"]
    assert (policies["rule"]["cost"], policies["rule"]["file"]) == (policies["exhaustive"]["cost"], "today.csv")
    assert policies["rule-2"]["status"] == "unstable"
    out = setupq(*PLAIN, *flags, "--out", "out").out
    extra = re.search(r"Your rule in today.csv costs .*That is ([0-9.]+) ± \S+ more \S+ than the tuned rule", out)
    assert float(extra[1]) == pytest.approx(policies["rule"]["cost"] - policies["tuned"]["cost"], abs=0.2)
    assert "Do not follow your rule in stuck.csv" in Path("out/report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_an_edited_rule_outlives_every_later_run(setupq, caplog):
    def rules():
        return {path.name: path.read_text(encoding="utf-8-sig") for path in Path("out").glob("rule*")}

    setupq(*PLAIN, "--out", "out")
    first = rules()
    other = ["compare", "paper-4", *PLAIN[2:], "--out", "out"]
    setupq(*other)
    second = rules()
    assert first.keys() == second.keys() == {"rule.csv"}
    assert first != second
    setupq(*PLAIN, "--out", "out", "--rule", "out/rule.csv")  # not edited, but it is this run's input
    assert rules() == {"rule.csv": second["rule.csv"], "rule-tuned.csv": first["rule.csv"]}

    Path("out/rule.csv").write_text(EXHAUSTIVE)
    assert f"Rule: {Path('out/rule-tuned.csv')}" in setupq(*other).out
    assert rules() == {"rule.csv": EXHAUSTIVE, "rule-tuned.csv": second["rule.csv"]}
    assert "kept as it is" in caplog.text
    setupq(*other, "--no-tune")
    assert rules() == {"rule.csv": EXHAUSTIVE}
    Path("out/report.json").write_text("[]")
    setupq(*other)
    assert rules()["rule.csv"] == EXHAUSTIVE


def test_the_users_own_tuned_and_pretrained_keep_their_names_and_results(tmp_path):
    comparison = compare("paper-7", dict.fromkeys(("tuned", "pretrained"), CMu("paper-7")), jobs=100_000, tune=True)
    results = comparison.results
    assert results["tuned"].cost == results["pretrained"].cost == results["cmu"].cost > results["tuned-2"].cost
    assert results["pretrained-2"].cost < results["pretrained"].cost
    assert "over “tuned”" in str(comparison)
    assert rule_verdict(comparison, "tuned-2").startswith("The tuned rule costs")
    comparison.write_report(tmp_path)
    assert (tmp_path / "rule.csv").read_bytes() == comparison.policies["tuned-2"].to_csv()


def test_a_sweep_tunes_a_rule_for_each_seed(tmp_path, monkeypatch):
    runner_tasks.run_in_this_process(monkeypatch)
    tuned, exhaustive = sweep("paper-7", tmp_path, policies="tuned,exhaustive", seeds=2, precision=0.03)["results"]
    assert tuned["seeds"] == 2
    assert tuned["worst"] < exhaustive["mean"]


def test_decide_follows_a_card_as_it_is_written(setupq):
    problem = write_problem("line.json", {"name": "red"}, {"name": "2 coats"}, {"name": "blue"})
    Path("card.csv").write_text("at,to,busy,empty\nred,blue,5,2\nred,2 coats,never,0\nblue,red,never,3\n")
    for at, waiting, action, queue in [
        ("red", "1,9,4", "serve", "red"),
        ("1", "1,0,5", "switch", "blue"),
        ("Red", "0,0,1", "switch", "2 coats"),
        ("blue", "2, 7, 0", "idle", "blue"),
        ("3", "3 0 0", "switch", "red"),
    ]:
        answer = setupq("decide", problem, "--at", at, "--waiting", waiting, "--rule", "card.csv", "--json")
        assert (answer["action"], answer["queue"]) == (action, queue)
    out = setupq("decide", problem, "--at", "red", "--waiting", "1,0,5", "--rule", "card.csv").out
    assert out == "Change over from red to blue, which has 5 jobs waiting.\n"


def test_decide_asks_the_pretrained_agent_or_a_saved_one(setupq):
    folder = Path(__file__).parents[1] / "samples" / "report-agent-v1"
    for flags, policy in (([], pretrained("paper-7")), (["--agent", folder], load(folder))):
        for waiting, action in (([5, 0], SERVE), ([0, 30], SWITCH + 1)):
            assert policy.predict(np.array([*waiting, 1, 0]))[0] == action
            answer = setupq("decide", "paper-7", "--at", 1, "--waiting", "{},{}".format(*waiting), *flags, "--json")
            assert (answer["action"], answer["queue"]) == (("switch", "queue 2") if action else ("serve", "queue 1"))
            assert answer["policy"] == ("agent" if flags else "pretrained")


def test_decide_gives_the_thresholds_of_the_papers_section_3(setupq):
    queues = ({"service_rate": 0.6, "holding_cost": c, "setup_cost": k} for c, k in ((3, 40), (1, 20)))
    problem = write_problem("line.json", *queues, preemptive=True)
    solve(problem, 1e-5).save("best")
    for (here, threshold), short in product(enumerate([1, 4, 4, 3]), (0, 1)):
        state = ["--at", 2, "--waiting", f"{threshold - short},{here}"]
        action = setupq("decide", problem, *state, "--solution", "best", "--json")["action"]
        assert action == (("serve" if here else "idle") if short else "switch")
    assert "another problem" in setupq("decide", "paper-7", *state, "--solution", "best", code=2).err


PAGES = """() => { for (const part of document.querySelectorAll("main > :not(.card)")) part.remove() }"""
OVERFLOWS = (
    """() => [...document.querySelectorAll(".card .scroll")].some(box => box.scrollWidth > box.clientWidth + 1)"""
)


@pytest.mark.parametrize(("n", "choices"), [(2, 0), (4, 3), (10, 5)])
@pytest.mark.slow
def test_a_card_prints_on_one_page(browser, tmp_path, monkeypatch, n, choices):
    queue = {"arrival_rate": 0.05, "service_rate": 1, "holding_cost": 1, "setup_cost": 5}
    problem = load_problem(
        {"queue": [queue | {"name": f"left recliner bracket, series {k}, zinc plated"} for k in range(n)]}
    )
    via = np.tile(np.arange(n), (n, 1))
    via[0, -1] = 1
    monkeypatch.setattr(report_page.timeline, "_draw", lambda *arguments: "")
    rule = ThresholdRule(problem, 100 + np.arange(n), 1, [10 * (k + 1) for k in range(choices)], via=via)
    path = compare(problem, {"mine": rule}, jobs=20_000, optimum=None).write_report(tmp_path)
    assert json.loads(path.with_suffix(".json").read_text())["tuned"] is None
    page = browser.new_page(offline=True, viewport={"width": 718, "height": 1000})  # A4, less its margins
    page.goto(path.as_uri())
    page.emulate_media(media="print")
    page.evaluate(PAGES)
    assert page.locator(".card tbody tr").count() == n * (n - 1)
    assert not page.evaluate(OVERFLOWS)
    for paper in ("A4", "Letter"):
        pdf = page.pdf(format=paper, margin=dict.fromkeys(("top", "right", "bottom", "left"), "1cm"))
        assert len(re.findall(rb"/Type /Page\b", pdf)) == 1
