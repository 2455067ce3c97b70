"""Saved agents: old ones open, damaged ones are refused, and none runs code."""

import json
import pickle
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import safetensors.numpy

from agent_support import observations_of, random_states
from setupq_agents import load
from setupq_baselines import evaluate_exactly, stored_optimum
from setupq_env import SetupqError, evaluate, load_problem
from setupq_env.files.tensors import digest

SAMPLE = Path(__file__).parents[1] / "samples" / "agent-v1"  # the default agent for paper-25


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(SAMPLE, tmp_path / "agent")


def edit(folder, **fields):
    path = folder / "agent.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | fields))


def test_a_version_1_agent_still_acts_as_it_did(tmp_path):
    agent = load(SAMPLE, "paper-25")
    assert evaluate_exactly("paper-25", agent).cost == pytest.approx(23.108, rel=0.003)
    agent.save(tmp_path)
    assert np.array_equal(load(tmp_path).figures, agent.figures)


@pytest.mark.slow
def test_loading_and_acting_need_no_torch():
    program = (
        "import sys, setupq_agents\n"
        f"action, state = setupq_agents.load({str(SAMPLE)!r}).predict([0, 40, 0, 1, 0, 0])\n"
        "print(action, state, 'torch' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).split() == ["3", "None", "False"]


def test_another_size_is_an_error_and_other_figures_a_warning():
    agent = load(SAMPLE)
    for use in (lambda problem: load(SAMPLE, problem), lambda problem: evaluate(problem, agent, jobs=1000)):
        with pytest.raises(SetupqError, match="trained on 3 queues, but the problem has 4"):
            use("paper-54")
        with pytest.warns(UserWarning, match="other rates or costs"):
            use("paper-26")
    renamed = load_problem("paper-25").to_dict()
    renamed["queue"][0]["name"] = "red"
    with warnings.catch_warnings(action="error"):
        load(SAMPLE, renamed)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"format_version": 4}, "Upgrade setupq"),
        ({"format_version": "1"}, "no valid format_version"),
        ({"algo": "os.system"}, "its algorithm is none of"),
        ({"algo": "ppo"}, "not those of its algorithm"),
        ({"problem": "paper-25"}, "'problem' in agent.json"),
        ({"problem": {"queue": []}}, "its problem is not valid"),
        ({"problem": load_problem("paper-54").to_dict()}, "wrong shape"),
        ({"curve": [{"steps": 1}]}, "'curve' in agent.json"),
        ({"result": {"cost": "low"}}, "'result' in agent.json"),
        ({"steps": -1}, "'steps' in agent.json"),
    ],
)
def test_a_changed_record_is_refused(folder, fields, message):
    edit(folder, **fields)
    with pytest.raises(SetupqError, match=message):
        load(folder)


class Payload:
    def __reduce__(self):
        return pytest.fail, ("unpickled",)


@pytest.mark.parametrize("name", ["agent.json", "weights.safetensors"])
def test_a_damaged_file_is_refused(folder, name):
    path = folder / name
    content = path.read_bytes()
    for damaged in (b"", content[:-20], b"\xff" * 99, b"[" * 100_000, b"[]", pickle.dumps(Payload())):
        path.write_bytes(damaged)
        with pytest.raises(SetupqError, match="is damaged"):
            load(folder)
    with path.open("wb") as file:
        file.truncate(2**30)
    with pytest.raises(SetupqError, match="larger than"):
        load(folder)
    path.unlink()
    with pytest.raises(SetupqError, match=name):
        load(folder)


def test_any_flipped_bit_in_the_weights_is_noticed(folder):
    path, generator = folder / "weights.safetensors", np.random.default_rng(0)
    content = path.read_bytes()
    for place in [*generator.integers(400, size=100), *generator.integers(len(content), size=30)]:
        damaged = bytearray(content)
        damaged[place] ^= 1 << generator.integers(8)
        path.write_bytes(damaged)
        with pytest.raises(SetupqError, match="is damaged"):
            load(folder)


def test_weights_that_are_not_finite_are_refused_even_with_a_true_checksum(folder):
    tensors = safetensors.numpy.load_file(folder / "weights.safetensors")
    tensors["last"] = tensors["last"] * np.float32("nan")
    safetensors.numpy.save_file(tensors, folder / "weights.safetensors")
    edit(folder, sha256=digest(tensors))
    with pytest.raises(SetupqError, match="not finite"):
        load(folder)


@pytest.mark.parametrize(
    ("name", "follows"), [("agent-v2", "network"), ("agent-rule-v2", "tuned"), ("agent-v3", "network")]
)
def test_a_stored_agent_opens_and_acts(name, follows):
    agent = load(SAMPLE.with_name(name), "paper-4")
    assert agent.follows == follows
    assert evaluate_exactly("paper-4", agent).cost == pytest.approx(stored_optimum("paper-4").cost, rel=0.005)


def test_a_version_2_agent_for_a_table_takes_the_very_actions_that_its_release_took():
    folder = SAMPLE.with_name("agent-table-v2")
    actions = load(folder).predict(observations_of(*random_states(7)))[0]
    assert "".join(map(str, actions)) == (folder / "actions.txt").read_text().strip()


def test_the_largest_agent_is_not_too_large_to_open(folder, monkeypatch):
    monkeypatch.setattr("setupq_agents.policy.algorithms.MAX_FILE_SIZE", 1000)  # leaves only room for the tensors
    load(SAMPLE).save(folder, overwrite=True)
    assert load(folder).follows == "network"


def test_a_rule_that_leads_outside_the_problem_is_refused(tmp_path):
    folder = shutil.copytree(SAMPLE.with_name("agent-rule-v2"), tmp_path / "agent")
    tensors = safetensors.numpy.load_file(folder / "weights.safetensors")
    tensors["via"] = tensors["via"] + 7
    safetensors.numpy.save_file(tensors, folder / "weights.safetensors")
    edit(folder, sha256=digest(tensors))
    with pytest.raises(SetupqError, match="its rule is not valid"):
        load(folder)
