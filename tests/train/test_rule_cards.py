"""Rule cards as a user meets them: in a comparison, in its folder, on paper, and through `setupq decide`."""

import re
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import pytest

import runner_tasks
from command_support import QUEUE, QUICK, write_problem
from setupq_agents import load, pretrained
from setupq_baselines import CMu, load_rule, solve
from setupq_env import SERVE, SWITCH, evaluate, load_problem
from setupq_train import compare
from setupq_train.comparison.findings import findings, rule_verdict
from setupq_train.report.cards import wall_cards
from setupq_train.sweeps import sweep

PLAIN = ["compare", "paper-7", *QUICK, "--no-solve"]
WHEEL = "kind,least_batch\nqueue 1,2\nqueue 2,3\n"
EXHAUSTIVE = "at,to,busy,empty\nqueue 1,queue 2,never,1\nqueue 2,queue 1,never,1\n"


pytestmark = pytest.mark.usefixtures("no_plots")


@pytest.mark.slow
def test_a_report_has_a_tuned_rule_whose_file_scores_the_same(setupq):
    assert "tuned" not in setupq(*PLAIN, "--json")["policies"]
    result = setupq(*PLAIN, "--out", "out", "--json")
    tuned = result["policies"]["tuned"]
    assert Path(result["rule_file"]) == Path("out/rule.csv")
    assert tuned["cost"] == evaluate("paper-7", load_rule("out/rule.csv", "paper-7"), 100_000).cost
    assert tuned["cost"] < result["policies"]["exhaustive"]["cost"]
    assert setupq(*PLAIN, "--tune", "--json")["policies"]["tuned"] == tuned
    assert 'class="card rule" id="card"' in Path("out/report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_a_report_leads_with_the_card_and_its_saving_over_the_wheel(setupq):
    result = setupq(*PLAIN, "--out", "out", "--json")
    card, wheel, fifo = (result["policies"][name] for name in ("card", "wheel", "fifo"))
    assert (result["card"], result["practice"], Path(result["card_file"])) == ("card", "wheel", Path("out/card.csv"))
    assert card["cost"] < wheel["cost"] < fifo["cost"]
    assert result["card_saving"] == pytest.approx(wheel["cost"] - card["cost"])
    page = Path("out/report.html").read_text(encoding="utf-8")
    share = re.search(r"<h1>The card saves ([0-9.]+)% over the best product wheel", page)
    assert float(share[1]) == pytest.approx(100 * (1 - card["cost"] / wheel["cost"]), abs=0.06)
    assert page.index("The card for the machine") < page.index("<h2>Ranking")
    assert "over the exhaustive rule" not in page
    assert setupq(*PLAIN, "--rule", "out/card.csv", "--json")["policies"]["rule"]["cost"] == card["cost"]


def test_the_full_table_gets_a_page_only_where_it_saves_clearly_more():
    comparison = compare("paper-7", jobs=100_000, tune=True)
    good_card = replace(comparison, results=comparison.results | {"card": comparison.results["tuned"]})
    assert [card.name for card in wall_cards(good_card)] == ["card"]
    poor_card = replace(comparison, results=comparison.results | {"card": comparison.results["exhaustive"]})
    assert [card.name for card in wall_cards(poor_card)] == ["card", "tuned"]
    assert re.match(r"The card costs [0-9.]+% more than the best product wheel", findings(poor_card).headline)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("promise", "words"), [(25, "The card was chosen to keep 95%"), (1, "No card that we found keeps 95%")]
)
def test_the_answer_says_whether_the_card_keeps_the_promised_times(promise, words):
    rare = {"name": "rare", "arrival_rate": 0.03, "setup_cost": 60, "promised_time": promise}
    comparison = compare({"queue": [QUEUE | {"holding_cost": 3}, QUEUE | rare]}, jobs=100_000, optimum=None, tune=True)
    card = comparison.to_dict()["policies"]["card"]
    assert words in str(comparison)
    assert findings(comparison).headline.startswith("The card keeps the promised times") == (promise == 25)
    assert card["keeps_promises"] == (card["late_shares"][1] <= 0.05 + card["late_shares_ci"][1]) == (promise == 25)


@pytest.mark.slow
def test_todays_practice_is_scored_and_its_saving_stated(setupq):
    Path("today.csv").write_text(EXHAUSTIVE)
    Path("stuck.csv").write_text(EXHAUSTIVE.replace(",1\n", ",never\n"))
    flags = ["--tune", "--rule", "today.csv", "--rule", "stuck.csv"]
    policies = setupq(*PLAIN, *flags, "--json")["policies"]
    assert list(policies)[-2:] == ["rule", "rule-2"]
    assert (policies["rule"]["cost"], policies["rule"]["file"]) == (policies["exhaustive"]["cost"], "today.csv")
    assert policies["rule-2"]["status"] == "unstable"
    out = setupq(*PLAIN, *flags, "--out", "out").out
    saving = re.search(r"The card saves ([0-9.]+)% over your rule in today.csv", out)
    assert float(saving[1]) == pytest.approx(100 * (1 - policies["card"]["cost"] / policies["rule"]["cost"]), abs=0.06)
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


@pytest.mark.slow
def test_an_edited_card_outlives_a_later_run(setupq):
    setupq(*PLAIN, "--out", "out")
    ours = Path("out/card.csv").read_bytes()
    Path("out/card.csv").write_text(WHEEL)
    assert f"Card: {Path('out/card-tuned.csv')}" in setupq(*PLAIN, "--out", "out").out
    assert (Path("out/card.csv").read_text(), Path("out/card-tuned.csv").read_bytes()) == (WHEEL, ours)
    setupq(*PLAIN, "--out", "out", "--no-tune")
    assert [path.name for path in Path("out").glob("card*")] == ["card.csv"]


@pytest.mark.slow
def test_the_users_own_policies_keep_names_that_ours_would_have(tmp_path):
    names = ("tuned", "pretrained", "fifo", "wheel", "card")
    comparison = compare("paper-7", dict.fromkeys(names, CMu("paper-7")), jobs=100_000, tune=True)
    results = comparison.results
    for name in names:
        assert results[name].cost == results["cmu"].cost != results[f"{name}-2"].cost
    assert (comparison.card, comparison.practice) == ("card-2", "wheel-2")
    assert "over “card”" in str(comparison)
    assert rule_verdict(comparison, "tuned-2").startswith("The tuned rule costs")
    comparison.write_report(tmp_path)
    assert (tmp_path / "rule.csv").read_bytes() == comparison.policies["tuned-2"].to_csv()
    assert (tmp_path / "card.csv").read_bytes() == comparison.policies["card-2"].to_csv()


@pytest.mark.slow
def test_a_sweep_follows_the_card_on_the_wall_as_demand_rises(setupq, monkeypatch):
    runner_tasks.run_in_this_process(monkeypatch)
    Path("wall.csv").write_text(WHEEL)
    flags = ["--vary", "arrival_rate", "--factors", "1,1.2", "--policies", "fifo", "--seeds", 1, "--precision", 0.05]
    command = ["sweep", "paper-4", "--rule", "wall.csv", *flags, "--out", "out", "--json"]
    rows = setupq(*command)["results"]
    assert [row["policy"] for row in rows] == ["fifo", "rule"] * 2
    busier = load_problem("paper-4").to_dict()
    for queue in busier["queue"]:
        queue["arrival_rate"] *= 1.2
    assert rows[3]["mean"] == evaluate(busier, load_rule("wall.csv", busier), precision=0.05).cost > rows[1]["mean"]
    assert "Your rule is wall.csv" in Path("out/sweep.html").read_text(encoding="utf-8")
    Path("wall.csv").write_text(WHEEL.replace(",3", ",9"))
    assert setupq(*command)["results"][1]["mean"] != rows[1]["mean"]


def test_decide_takes_the_ages_for_a_card_with_a_longest_wait(setupq):
    Path("card.csv").write_text("kind,least_batch,longest_wait\nqueue 1,2,never\nqueue 2,3,40\n")
    command = ["decide", "paper-4", "--at", 1, "--waiting", "0,1", "--rule", "card.csv"]
    assert setupq(*command, "--ages", "0,39.5", "--json")["action"] == "idle"
    assert setupq(*command, "--ages", "0,40.5", "--json")["action"] == "switch"
    assert "add --ages" in setupq(*command).err
    for ages, complaint in (("1", "has 1 number"), ("0,-1", "0 or more"), ("0,nan", "0 or more"), ("5,1", "no job")):
        assert complaint in setupq(*command, "--ages", ages, code=2).err


@pytest.mark.slow
def test_a_sweep_tunes_a_rule_for_each_seed(tmp_path, monkeypatch):
    runner_tasks.run_in_this_process(monkeypatch)
    *tuned, exhaustive = sweep("paper-7", tmp_path, policies="tuned,card,wheel,exhaustive", seeds=2, precision=0.03)[
        "results"
    ]
    assert [row["seeds"] for row in tuned] == [2, 2, 2]
    assert max(row["worst"] for row in tuned) < exhaustive["mean"]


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
    for flags, policy in ((["--pretrained"], pretrained("paper-7")), (["--agent", folder], load(folder))):
        for waiting, action in (([5, 0], SERVE), ([0, 30], SWITCH + 1)):
            assert policy.predict(np.array([*waiting, 1, 0]))[0] == action
            answer = setupq("decide", "paper-7", "--at", 1, "--waiting", "{},{}".format(*waiting), *flags, "--json")
            assert (answer["action"], answer["queue"]) == (("switch", "queue 2") if action else ("serve", "queue 1"))
            assert answer["policy"] == flags[0].removeprefix("--")


def test_decide_gives_the_thresholds_of_the_papers_section_3(setupq):
    queues = ({"service_rate": 0.6, "holding_cost": c, "setup_cost": k} for c, k in ((3, 40), (1, 20)))
    problem = write_problem("line.json", *queues, preemptive=True)
    solve(problem, 1e-5).save("best")
    for (here, threshold), short in product(enumerate([1, 4, 4, 3]), (0, 1)):
        state = ["--at", 2, "--waiting", f"{threshold - short},{here}"]
        action = setupq("decide", problem, *state, "--solution", "best", "--json")["action"]
        assert action == (("serve" if here else "idle") if short else "switch")
    assert "another problem" in setupq("decide", "paper-7", *state, "--solution", "best", code=2).err
