"""Refresh the results that `setupq_train.benchmark` shows beside a user's, and print the table in docs/results.md.

    python -m benchmarks.entries ppo heuristic references

A run that was interrupted resumes from its folder. To measure an entry afresh, delete its folder there.
"""

import argparse
import json
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym

import setupq_agents
import setupq_baselines
from benchmarks.timing import print_table, require
from setupq_baselines.solver.gap import fine_tolerance
from setupq_env import Problem
from setupq_env.env import steps_taken
from setupq_env.files.storage import write_atomically
from setupq_env.specs import SHAPED
from setupq_train import BENCHMARK_PROBLEMS, BENCHMARK_STEPS, benchmark
from setupq_train.benchmarking.benchmark import STORED
from setupq_train.benchmarking.problems import UNSOLVED
from setupq_train.benchmarking.report import ranked
from setupq_train.benchmarking.summary import summarise


def stock(algorithm: str, copies: int, problem: Problem, seed: int) -> Any:
    """Every hyperparameter is the default. The settings of torch halve the time, and change only the rounding."""
    import stable_baselines3
    import torch

    from setupq_agents.vec_env import NativeVecEnv

    torch.backends.mkldnn.enabled = False
    torch.set_flush_denormal(True)
    torch.distributions.Distribution.set_default_validate_args(False)
    env = NativeVecEnv(SHAPED, copies, problem=problem) if copies > 1 else gym.make(SHAPED, problem=problem)
    model = getattr(stable_baselines3, algorithm)("MlpPolicy", env, seed=seed, device="cpu")
    for group in model.policy.optimizer.param_groups:
        group["fused" if "fused" in group else "foreach"] = True
    model.learn(BENCHMARK_STEPS)
    torch.set_flush_denormal(False)
    return model


def rule(name: str, problem: Problem, seed: int) -> Any:
    return setupq_baselines.RULES[name](problem)


def tuned(problem: Problem, seed: int) -> Any:
    return setupq_baselines.tune(problem, seed=seed)


def pretrained(problem: Problem, seed: int) -> Any:
    return setupq_agents.pretrained(problem)


def agent(algo: str, problem: Problem, seed: int) -> Any:
    trained = setupq_agents.train(problem, seed, algo=algo, steps=196_608, optimum=None)  # whole rollouts
    steps_taken(trained.curve[-1].steps)  # it steps the simulator itself, with no env
    return trained


_SHAPED = "The shaped env, whose scales and rewards come from the model"
ENTRIES = {
    "ppo": ("Stock PPO", _SHAPED, partial(stock, "PPO", 1)),
    "a2c": ("Stock A2C, on 4 copies", _SHAPED, partial(stock, "A2C", 4)),
    "dqn": ("Stock DQN, on 4 copies", _SHAPED, partial(stock, "DQN", 4)),
    "informed": (
        "Agent (informed)",
        "The model, and a rule or the pretrained agent as a start",
        partial(agent, "informed"),
    ),
    "model-free": ("Agent (model-free)", "Scales from the model, and sampled costs", partial(agent, "model-free")),
    "pretrained": ("Pretrained agent", "The model, and training on other problems", pretrained),
    "tuned": ("Tuned rule", "The model, which it simulates with no limit on steps", tuned),
    "heuristic": ("Heuristic", "Rates and costs", partial(rule, "heuristic")),
    "exhaustive": ("Exhaustive", "Nothing", partial(rule, "exhaustive")),
    "gated": ("Gated", "Nothing", partial(rule, "gated")),
    "cmu": ("cμ", "Holding costs and service rates", partial(rule, "cmu")),
}


def _reference(name: str) -> dict[str, Any]:
    if name == UNSOLVED:
        return {"kind": "lower bound", "cost": setupq_baselines.lower_bound(BENCHMARK_PROBLEMS[name]).cost}
    solution = setupq_baselines.solve(BENCHMARK_PROBLEMS[name], fine_tolerance(BENCHMARK_PROBLEMS[name]))
    require(solution.converged, f"{name} was not solved: {solution.reason}")
    return {"kind": "optimum", "cost": solution.cost, "error": solution.error}


def _store(part: str, values: dict[str, Any]) -> None:
    stored = json.loads(STORED.read_text(encoding="utf-8"))
    stored[part] |= values
    write_atomically(str(STORED), json.dumps(stored, indent=1) + "\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("entries", nargs="*", metavar="ENTRY", help=f"any of {', '.join(ENTRIES)}, references")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--problems", nargs="+", help="only these; all by default")
    parser.add_argument("--workers", type=int)
    parser.add_argument("--out", type=Path, default=Path("runs/entries"))
    arguments = parser.parse_args()
    if unknown := set(arguments.entries) - {*ENTRIES, "references"}:
        parser.error(f"unknown entry {min(unknown)!r}")
    for key in arguments.entries:
        if key == "references":
            _store("references", {name: _reference(name) for name in BENCHMARK_PROBLEMS})
            continue
        name, knows, training = ENTRIES[key]
        options = {"name": name, "knows": knows, "seeds": arguments.seeds, "workers": arguments.workers}
        result = benchmark(training, arguments.out / key, problems=arguments.problems, **options)
        require(not result["failures"], f"{name} failed: {result['failures']}")
        _store("entries", {key: {field: result["entry"][field] for field in ("name", "knows", "runs")}})

    stored = json.loads(STORED.read_text(encoding="utf-8"))
    rows = ranked([summarise(entry, stored["references"]) for entry in stored["entries"].values()])
    header = ("Entry", "Seeds", "Mean of five", *BENCHMARK_PROBLEMS)
    print_table("Cost above the optimum", header, ((row["name"], row["seeds"], *row["cells"]) for row in rows))


if __name__ == "__main__":
    main()
