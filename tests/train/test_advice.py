"""`setupq decide` with no policy named: what it follows, what it says, and what it remembers."""

import shutil
from concurrent.futures import ThreadPoolExecutor
from itertools import product
from pathlib import Path

import numpy as np
import pytest

from command_support import write_problem
from setupq_baselines import Exhaustive, PaperHeuristic, ThresholdRule
from setupq_env import IDLE, SERVE, SWITCH, Evaluation, evaluate, load_problem
from setupq_train.advice import choice, memory, race
from setupq_train.decision import actions_at
from setupq_train.output.progress import unwatched

SAMPLE = Path(__file__).parents[1] / "samples" / "advice-v1.safetensors"
BACKLOG = [3000, 1]  # far beyond the solved states of paper-7


@pytest.fixture(autouse=True)
def work(monkeypatch):
    """Shorten the race, and list the solves and races that are run."""
    done = []
    solve = choice.solve
    run_race = choice.run_race
    monkeypatch.setattr(race, "_WORK", 600_000)
    monkeypatch.setattr(race, "_TUNING_EFFORT", 0.01)
    monkeypatch.setattr(choice, "solve", lambda *given, **named: done.append("solve") or solve(*given, **named))
    monkeypatch.setattr(choice, "run_race", lambda *given: done.append("race") or run_race(*given))
    return done


def ask(setupq, problem, at, waiting, *flags):
    return setupq("decide", problem, "--at", at, "--waiting", ",".join(map(str, waiting)), *flags)


@pytest.mark.slow
def test_a_small_problem_gets_the_thresholds_of_the_papers_section_3_from_one_solve(setupq, work):
    queues = ({"service_rate": 0.6, "holding_cost": c, "setup_cost": k} for c, k in ((3, 40), (1, 20)))
    problem = write_problem("line.json", *queues, preemptive=True)
    for (here, threshold), short in product(enumerate([1, 4, 4, 3]), (0, 1)):
        answer = ask(setupq, problem, 2, [threshold - short, here], "--json")
        assert answer["action"] == (("serve" if here else "idle") if short else "switch")
        assert (answer["policy"], answer["race"]) == ("optimal", None)
    assert work == ["solve"]
    printed = ask(setupq, problem, 2, [0, 1])
    assert printed.out == "Stay at queue 2 and do its next job.\n"
    assert "follows the optimal policy" in printed.err


@pytest.mark.slow
def test_a_backlog_beyond_the_solved_states_gets_the_winner_of_one_race(setupq, work):
    first = ask(setupq, "paper-7", 1, BACKLOG, "--json")
    assert first["policy"] == next(iter(first["race"]["scores"]))
    assert "only for shorter queues" in first["reason"]
    assert ask(setupq, "paper-7", 1, [1, 1], "--json")["policy"] == "optimal"
    assert ask(setupq, "paper-7", 1, BACKLOG, "--json") == first
    assert work == ["solve", "race"]


@pytest.mark.slow
def test_a_poor_agent_loses_the_race_and_the_remembered_rule_is_the_one_that_won(monkeypatch, work):
    baseline = race.baseline
    monkeypatch.setattr(race, "baseline", lambda name, problem: baseline(name.replace("pretrained", "cmu"), problem))
    problem = load_problem("large-1")
    choice.checked_choice(problem, [1] * 10, unwatched)
    chosen = choice.checked_choice(problem, [2] * 10, unwatched)
    scores = chosen.race.scores
    assert (chosen.name, chosen.race.measure, chosen.race.is_clear) == ("tuned", "long run", True)
    assert evaluate(problem, chosen.policy, chosen.race.jobs, race._SEED).cost == scores["tuned"].cost
    assert f"{scores['heuristic'].cost / scores['tuned'].cost - 1:.1%} more" in chosen.reason
    assert work == ["solve", "race"]


@pytest.mark.slow
def test_a_solve_that_takes_too_long_is_given_up_once(setupq, monkeypatch, work):
    monkeypatch.setattr(choice, "_MOST_WORK", 1)
    for _ in range(2):
        assert "cannot be worked out in a moment" in ask(setupq, "paper-7", 1, [1, 1], "--json")["reason"]
    assert work == ["solve", "race"]


def test_only_policies_that_need_no_memory_are_raced(tmp_path):
    problem = load_problem("paper-25")
    everyone = {"pretrained", "tuned", "heuristic", "exhaustive", "cmu"}
    assert race._candidates(problem, ThresholdRule(problem)).keys() == everyone
    costs = [[0, 1, "never"], [1, 0, 1], [1, 1, 0]]
    queues = [{"arrival_rate": 0.2, "service_rate": 1, "holding_cost": 1}] * 3
    closed = load_problem({"queue": queues, "setup_costs": costs})
    assert race._candidates(closed, ThresholdRule(closed)).keys() == everyone - {"exhaustive", "cmu"}


@pytest.mark.slow
def test_where_no_policy_settles_the_advice_is_checked_from_an_empty_start_and_says_so(setupq, monkeypatch):
    monkeypatch.setattr(race, "_WORK", 50_000)
    monkeypatch.setattr(race, "tune", lambda problem, *_, **__: ThresholdRule(problem))
    queues = ({"arrival_rate": 0.9995 / 6, "holding_cost": c, "setup_time": 2} for c in range(1, 7))
    answer = ask(setupq, write_problem("full.json", *queues), 1, [0, 3, 3, 3, 3, 3], "--json")
    assert answer["race"]["measure"] == "from empty"
    assert [score["ci"] for score in answer["race"]["scores"].values()] == [None] * 5
    assert "long-run costs are not known" in answer["reason"]
    assert answer["policy"] != "cmu"


@pytest.mark.slow
def test_a_rule_does_not_win_only_because_better_policies_have_not_settled(monkeypatch):
    def only_exhaustive_settles(problem, policy, jobs, seed):
        if isinstance(policy, Exhaustive):
            return evaluate(problem, policy, jobs, seed)
        return Evaluation("undetermined", jobs, 8, seed, "it had not settled")

    monkeypatch.setattr(race, "evaluate", only_exhaustive_settles)
    problem = load_problem("paper-25")
    result, _ = race.run_race(problem, unwatched)
    assert result.winner in ("pretrained", "tuned")
    assert result.scores["heuristic"].cost == pytest.approx(evaluate(problem, PaperHeuristic(problem)).cost, rel=0.03)


@pytest.mark.slow
def test_a_damaged_or_newer_file_is_made_again(setupq, work):
    answer = ask(setupq, "paper-7", 1, [0, 9], "--json")
    (path,) = memory.folder().iterdir()
    sound = path.read_bytes()
    spoilt = [
        b"",
        sound[: len(sound) // 2],
        sound[:-1] + b"\x7f",
        sound.replace(b'axis\\":', b'axes\\":'),
        sound.replace(b'"I8"', b'"U8"'),
        sound.replace(b'version\\":1', b'version\\":2'),
    ]
    for content in spoilt:
        path.write_bytes(content)
        assert ask(setupq, "paper-7", 1, [0, 9], "--json") == answer
    ask(setupq, "paper-7", 1, [0, 9])
    assert len(work) == 1 + len(spoilt)


def test_an_edited_problem_other_weights_or_another_version_is_checked_again(setupq, monkeypatch, work):
    for setup_cost, action in ((0.01, "switch"), (500, "idle")):
        problem = write_problem("line.json", {"setup_cost": setup_cost}, {"setup_cost": setup_cost})
        assert ask(setupq, problem, 1, [0, 1], "--json")["action"] == action
    Path("weights").write_bytes(b"others")
    for name, value in (("WEIGHTS_PATH", Path("weights")), ("version", lambda _: "99")):
        monkeypatch.setattr(memory, name, value)
        ask(setupq, problem, 1, [0, 1])
        ask(setupq, problem, 1, [0, 1])
    assert len(work) == 4
    assert len(list(memory.folder().iterdir())) == 2


def test_a_cache_that_cannot_be_written_only_costs_time(setupq, monkeypatch, caplog):
    answer = ask(setupq, "paper-7", 1, [0, 9], "--json")
    Path("file").touch()
    monkeypatch.setattr(memory, "folder", lambda: Path("file", "advice"))
    assert ask(setupq, "paper-7", 1, [0, 9], "--json") == answer
    assert "each call will repeat it" in caplog.text


@pytest.mark.slow
def test_calls_at_once_leave_one_sound_file_and_old_files_are_deleted(monkeypatch):
    monkeypatch.setattr(memory, "_MOST_FILES", 1)
    choice.checked_choice(load_problem("paper-4"), [1, 1], unwatched)
    problem = load_problem("paper-7")
    with ThreadPoolExecutor(3) as pool:
        chosen = list(pool.map(lambda _: choice.checked_choice(problem, [1, 1], unwatched), range(3)))
    assert len(list(memory.folder().iterdir())) == 1
    for each in chosen:
        assert np.array_equal(each.policy.table, memory.recall(problem).optimal_policy().table)


def test_a_file_of_format_1_opens(monkeypatch, work):
    problem = load_problem("paper-7")
    stored = memory.read_memory(SAMPLE, problem)
    monkeypatch.setattr(memory, "stamp", lambda problem: stored.record.stamp)
    memory.folder().mkdir(parents=True)
    shutil.copy(SAMPLE, memory._path(problem))
    assert stored.record.optimum.cost == pytest.approx(23.42, abs=0.01)
    for waiting, name in (([1, 1], "optimal"), (BACKLOG, "tuned")):
        chosen = choice.checked_choice(problem, waiting, unwatched)
        assert chosen.name == name
        assert actions_at(problem, chosen.policy, [[5, 0], [0, 0], [0, 30]], 0).tolist() == [SERVE, IDLE, SWITCH + 1]
    assert work == []
