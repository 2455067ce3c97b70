"""Refresh the results that `setupq_train.benchmark` shows beside a user's, and print the tables in docs/results.md.

    python -m benchmarks.entries                                 # every track's table
    python -m benchmarks.entries --track hard average-ppo        # measure an entry again
    python -m benchmarks.entries --track hard references         # and the costs from which gaps are measured
    python -m benchmarks.entries --random-env stock              # stock PPO, trained once for all small problems

A run that was interrupted resumes from its folder, if no code has changed or with --reuse.
"""

import argparse
import json
import re
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

import setupq_agents
import setupq_baselines
from benchmarks.timing import print_table, require
from examples.training import average_reward_ppo, estimate_and_plan
from setupq_baselines.solver.gap import fine_tolerance
from setupq_env import Problem, evaluate, random_problem
from setupq_env.files.storage import write_atomically
from setupq_env.specs import RANDOM, SHAPED
from setupq_train import BENCHMARK_STEPS, benchmark
from setupq_train.benchmarking.entrant import Training
from setupq_train.benchmarking.remembering import remembering
from setupq_train.benchmarking.report import overall_cells, problem_cell, ranked
from setupq_train.benchmarking.summary import summarise
from setupq_train.benchmarking.tracks import STORED, TRACKS, Track
from setupq_train.output.text import percent

_WITHOUT_OPTIMUM = {"families": 30_000_000, "load-95": 150_000_000, "20-queues": 20_000_000}  # the heuristic's jobs


def _learn(algorithm: str, env: Any, seed: int, steps: int, **settings: Any) -> Any:
    """The settings of torch halve the time, and change only the rounding."""
    import stable_baselines3
    import torch

    torch.set_num_threads(1)
    torch.backends.mkldnn.enabled = False
    torch.set_flush_denormal(True)
    torch.distributions.Distribution.set_default_validate_args(False)
    model = getattr(stable_baselines3, algorithm)("MlpPolicy", env, seed=seed, device="cpu", **settings)
    for group in model.policy.optimizer.param_groups:
        group["fused" if "fused" in group else "foreach"] = True
    model.learn(steps)
    torch.set_flush_denormal(False)
    return model


def stock(algorithm: str, copies: int, problem: Problem, seed: int) -> Any:
    """Every hyperparameter is the default."""
    env = (
        setupq_agents.NativeVecEnv(SHAPED, copies, problem=problem) if copies > 1 else gym.make(SHAPED, problem=problem)
    )
    return _learn(algorithm, env, seed, BENCHMARK_STEPS)


def untuned_ppo(problem: Problem, seed: int) -> Any:
    """Batches 16 times the default make a million steps affordable. The learning rate grows as their square root."""
    env = setupq_agents.NativeVecEnv(SHAPED, 64, problem=problem)
    settings = {"n_steps": 128, "batch_size": 1024, "n_epochs": 4, "learning_rate": 1.2e-3}
    return _learn("PPO", env, seed, TRACKS["hard"].steps, **settings)


def rule(name: str, problem: Problem, seed: int) -> Any:
    return setupq_baselines.RULES[name](problem)


def tuned(problem: Problem, seed: int) -> Any:
    return setupq_baselines.tune(problem, seed=seed)


def pretrained(problem: Problem, seed: int) -> Any:
    return setupq_agents.pretrained(problem)


def informed(problem: Problem, seed: int) -> Any:
    return setupq_agents.train(problem, seed, steps=196_608, optimum=None)  # whole rollouts


class Entry(NamedTuple):
    name: str
    knows: str
    training: Training
    has_model: bool = False


_SHAPED = "The shaped env, whose scales and rewards come from the model"
_REFERENCES = {
    "informed": Entry("Agent (informed)", "The model, and a rule or the pretrained agent as a start", informed, True),
    "pretrained": Entry("Pretrained agent", "The model, and training on other problems", pretrained, True),
    "tuned": Entry("Tuned rule", "The model, which it simulates", tuned, True),
    "heuristic": Entry("Heuristic", "Rates and costs", partial(rule, "heuristic"), True),
    "exhaustive": Entry("Exhaustive", "Nothing: a fixed rule", partial(rule, "exhaustive"), True),
    "gated": Entry("Gated", "Nothing: a fixed rule", partial(rule, "gated"), True),
    "cmu": Entry("cμ", "Holding costs and service rates", partial(rule, "cmu"), True),
}
_PPO = "Average-reward PPO"
ENTRIES = {
    "shaped": {
        "ppo": Entry("Stock PPO", _SHAPED, partial(stock, "PPO", 1)),
        "a2c": Entry("Stock A2C, on 4 copies", _SHAPED, partial(stock, "A2C", 4)),
        "dqn": Entry("Stock DQN, on 4 copies", _SHAPED, partial(stock, "DQN", 4)),
        "average-ppo": Entry(_PPO, _SHAPED, average_reward_ppo.shaped),
    },
    "hard": {
        "ppo": Entry("Untuned PPO", _SHAPED, untuned_ppo),
        "average-ppo": Entry(_PPO, _SHAPED, average_reward_ppo.hard),
    },
    "blind": {
        "average-ppo": Entry(
            _PPO, "That lengths are lengths, and which actions are of no use", average_reward_ppo.blind
        ),
        "plan": Entry("Estimate and plan", "The form of the model, but none of its figures", estimate_and_plan.blind),
    },
    "general": {
        "average-ppo": Entry(_PPO, "The figures in the random env's observation", average_reward_ppo.general),
    },
}


def _best_known(track: Track, name: str) -> dict[str, Any]:
    """The lowest cost of a stored reference. The heuristic's is measured once, since every run is paired with it."""
    problem = track.problems[name]
    stored = track.stored()
    known = stored["references"].get(name) or {
        "lower_bound": setupq_baselines.lower_bound(problem).cost,
        "heuristic_cost": evaluate(problem, setupq_baselines.PaperHeuristic(problem), _WITHOUT_OPTIMUM[name]).cost,
    }
    candidates = [(known["heuristic_cost"], 0.0, "Heuristic")]
    for entry in stored["entries"].values():
        runs = [run for run in entry["runs"] if run["problem"] == name and run["cost"] and entry["has_model"]]
        candidates += [(run["cost"], run["ci"], entry["name"]) for run in runs[:1]]
    cost, error, policy = min(candidates)
    return known | {"kind": "best known", "cost": cost, "error": error, "policy": policy}


def _reference(track: Track, name: str) -> dict[str, Any]:
    problem = track.problems[name]
    if name in track.left_out:
        return {"kind": "lower bound", "cost": setupq_baselines.lower_bound(problem).cost}
    if name in _WITHOUT_OPTIMUM:
        return _best_known(track, name)
    solution = setupq_baselines.solve(problem, 1e-3 if track.one_policy else fine_tolerance(problem))
    require(solution.converged, f"{name} was not solved: {solution.reason}")
    return {"kind": "optimum", "cost": solution.cost, "error": solution.error}


def store(track: Track, part: str, values: dict[str, Any]) -> None:
    """Each run takes one line of the file."""
    stored = track.stored()
    stored[part] |= values
    text = re.sub(r"\n {5,}|\n {4}(?=\})", "", json.dumps(stored, indent=1))
    write_atomically(str(STORED / f"{track.name}.json"), text + "\n")


def _measure(track: Track, key: str, arguments: argparse.Namespace) -> None:
    """The runs on problems that were left out stay as they are."""
    name, knows, training, has_model = (ENTRIES[track.name] | _REFERENCES)[key]
    result = benchmark(
        training,
        arguments.out / track.name / key,
        track=track.name,
        name=name,
        knows=knows,
        has_model=has_model,
        seeds=arguments.seeds or track.seeds,
        problems=arguments.problems,
        reuse=arguments.reuse or None,
        workers=arguments.workers,
    )
    require(not result["failures"], f"{name} failed: {result['failures']}")
    earlier = track.stored()["entries"].get(key, {"runs": []})["runs"]
    runs = [run for run in earlier if run["problem"] not in result["entry"]["problems"]]
    runs += [{field: value for field, value in run.items() if field != "reused"} for run in result["entry"]["runs"]]
    store(track, "entries", {key: {"name": name, "knows": knows, "has_model": has_model, "runs": runs}})


def _print(track: Track) -> None:
    stored = track.stored()
    entries = [summarise(track, entry, stored["references"]) for entry in stored["entries"].values()]
    problems = [] if track.one_policy else list(track.problems)
    rows = []
    for entry in ranked(track, entries):
        cells = [*overall_cells(entry), *(problem_cell(track, entry, name) for name in problems)]
        texts = [f"{figure} ({note})" if note[:1] not in "±" else f"{figure} {note}".strip() for figure, note in cells]
        name = f"*{entry['name']}*" if entry["is_reference"] else entry["name"]
        rows.append((name, entry["seeds"], f"{entry['steps']:,}", *texts))
    print_table(track.name, ("Entry", "Seeds", "Most steps", "IQM", "Mean", "Worst run", *problems), rows)


def stock_ppo_on_the_random_env(batches: str) -> None:
    """The problems are of ordinary load and batch, and the env never draws them."""
    copies, settings = (32, {"n_steps": 128, "batch_size": 512}) if batches == "large" else (8, {})
    model = _learn("PPO", setupq_agents.NativeVecEnv(RANDOM, copies, max_queues=3), 0, 1_500_000, **settings)
    rows = []
    for seed in range(16):
        problem = random_problem(2 + seed % 2, 500 + seed, load=(0.5, 0.6, 0.7, 0.8)[seed // 4], batch=3)
        policies = (remembering(model, problem), setupq_baselines.PaperHeuristic(problem))
        solution = setupq_baselines.solve(problem)
        rows.append([setupq_baselines.regret(problem, each, 100_000, solution=solution).gap for each in policies])
    print("Each problem's gaps:", np.round(rows, 4).tolist())
    gaps = dict(zip(("Stock PPO", "Heuristic"), np.transpose(rows), strict=True))
    cells = [(name, percent(own.mean()), percent(own.max())) for name, own in gaps.items()]
    print_table("One policy on 16 unseen problems", ("Policy", "Mean gap", "Worst"), cells)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("entries", nargs="*", metavar="ENTRY", help="some of the track's entries, or references")
    parser.add_argument("--track", choices=TRACKS, default="shaped")
    parser.add_argument("--seeds", type=int, help="the track's own number by default")
    parser.add_argument("--problems", nargs="+", help="only these; all by default")
    parser.add_argument("--reuse", action="store_true", help="take saved runs even if code has changed")
    parser.add_argument("--workers", type=int)
    parser.add_argument("--out", type=Path, default=Path("runs/entries"))
    parser.add_argument("--random-env", choices=("stock", "large"), help="the size of its rollouts and batches")
    arguments = parser.parse_args()
    track = TRACKS[arguments.track]
    known = [*ENTRIES[track.name], *_REFERENCES, "references"]
    if unknown := set(arguments.entries) - set(known):
        parser.error(f"unknown entry {min(unknown)!r}: use {', '.join(known)}")
    if arguments.random_env:
        return stock_ppo_on_the_random_env(arguments.random_env)
    for key in arguments.entries:
        if key == "references":
            store(track, "references", {name: _reference(track, name) for name in arguments.problems or track.problems})
        else:
            _measure(track, key, arguments)
    for each in [track] if arguments.entries else TRACKS.values():
        _print(each)


if __name__ == "__main__":
    main()
