"""What a release promises, as facts by topic. `python tests/release/surface.py FILE` records them at a release."""

import contextlib
import dataclasses
import hashlib
import importlib
import inspect
import io
import json
import sys
import tempfile
from pathlib import Path

import gymnasium as gym
import numpy as np
import typer

import setupq_agents
import setupq_baselines
import setupq_env
from setupq_train import cli

SAMPLES = Path(__file__).parents[1] / "samples"
PACKAGES = ("setupq_env", "setupq_baselines", "setupq_agents", "setupq_train")
ADVERTISED = (
    "setupq_env.kernels.kernel",
    "setupq_env.policy.CompiledPolicy",
    "setupq_env.errors.ProblemError",
    "setupq_train.sweeps.sweep",
)
_QUEUE = {"arrival_rate": 0.1, "holding_cost": 1, "setup_cost": 3}
EVERY_LAW = {
    "queue": [
        _QUEUE | {"service_rate": 1, "setup_time": 0.5, "holding_cost": 4},
        _QUEUE | {"service_rate": 2, "service": "deterministic"},
        _QUEUE | {"service_rate": 1, "service": "gamma", "service_scv": 3, "setup_time": 1.5},
        _QUEUE | {"service_rate": 3, "service": "lognormal", "service_scv": 0.5},
        _QUEUE | {"service_rate": 1, "service": "uniform", "service_scv": 0.2, "setup_time": 0.1},
        _QUEUE | {"service_samples": [0.2, 0.5, 1.5]},
    ]
}
FROM_TO = {
    "setup_costs": [[0, 1, 100], [1, 0, 1], [100, 1, 0]],
    "queue": [{"arrival_rate": a, "service_rate": 1, "holding_cost": c} for a, c in ((0.3, 1), (0.1, 1.2), (0.3, 1))],
}
PROBLEMS = {"paper-7": "paper-7", "paper-25": "paper-25", "every law": EVERY_LAW, "from-to": FROM_TO}
SWEEP = ["sweep", "paper-7", "--policies", "optimal,cmu,informed", "--seeds", "1", "--steps", "1024"]


def find(path):
    module, _, name = path.rpartition(".")
    return getattr(importlib.import_module(module), name)


def _parameters(path, function):
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        if not parameter.name.startswith("_"):
            by_place = parameter.kind is parameter.POSITIONAL_OR_KEYWORD
            plain = isinstance(parameter.default, int | float | str | None)
            default = "required" if parameter.default is parameter.empty else [parameter.default] if plain else "object"
            yield f"{path}({parameter.name})", {"place": place if by_place else None, "default": default}


def _members(path, kind):
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    ours = [base for base in kind.__mro__ if base.__module__.startswith("setupq")]
    for name in {*fields, *getattr(kind, "model_fields", ()), *(name for base in ours for name in vars(base))}:
        if not name.startswith(("_", "model_")):
            yield f"{path}.{name}", True
            if name != "decide" and inspect.isfunction(member := getattr(kind, name, None)):
                yield from _parameters(f"{path}.{name}", member)
    for base in kind.__mro__[1:]:
        if not base.__name__.startswith("_"):
            yield f"{path} is a {base.__name__}", True


def names():
    """Each public name, argument and attribute."""
    exported = [f"{package}.{name}" for package in PACKAGES for name in importlib.import_module(package).__all__]
    for path in (*exported, *ADVERTISED):
        value = find(path)
        yield path, value if isinstance(value, int) else True
        if inspect.isclass(value):
            yield from _members(path, value)
        if callable(value) and not (inspect.isclass(value) and issubclass(value, Exception)):
            yield from _parameters(path, value)
    yield "RULES", list(setupq_baselines.RULES)
    yield from ((f"ALGORITHMS[{name}]", True) for name in setupq_agents.ALGORITHMS)
    env = gym.make("SetupQueues-v0").unwrapped
    problem, agent = env.problem, setupq_agents.load(SAMPLES / "agent-v1")
    objects = (env, gym.make_vec("SetupQueues-v0"), problem.queues[0], setupq_baselines.PaperHeuristic(problem), agent)
    for each in objects:
        yield from ((f"a {type(each).__name__}'s {name}", True) for name in vars(each) if not name.startswith("_"))


def flags():
    """Each command's arguments and flags."""
    for name, command in typer.main.get_command(cli.app).commands.items():
        for parameter in command.params:
            for flag in parameter.opts:
                yield f"{name} {flag}", {"required": parameter.required, "several": parameter.multiple}


def run_command(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as output:
        assert cli.run([*map(str, arguments), "--json"]) == 0
    return json.loads(output.getvalue())


def _key_paths(path, value):
    yield path, True
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from _key_paths(f"{path}.{key}", inner)
    elif isinstance(value, list):
        for inner in value:
            yield from _key_paths(f"{path}[]", inner)


def keys():
    """The keys of each command's JSON, the files that it writes, and their columns."""
    commands = (
        ["compare", "paper-7", "--jobs", "20000", "--agent", "train"],
        ["solve", "paper-7"],
        ["train", "paper-7", "--steps", "1024"],
        ["sweep", "paper-7", "--policies", "optimal,cmu", "--seeds", "2", "--vary", "setup_cost", "--factors", "1,99"],
        ["reproduce", "--examples", "7"],
    )
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        for command in sorted(commands, key=lambda command: command[0] != "train"):
            yield from _key_paths(command[0], run_command(*command, "--out", command[0]))
            for file in Path(command[0]).glob("*.*"):
                yield file.as_posix(), True
                if file.suffix == ".csv":
                    columns = file.read_text(encoding="utf-8-sig").splitlines()[0].split(",")
                    yield from ((f"{file.as_posix()}: {column}", True) for column in columns)


def _digest(array):
    return hashlib.sha256(np.asarray(array, np.int64).tobytes()).hexdigest()[:16]


def runs():
    """What a seed gives in the env, the vector env and the evaluator."""
    for name, problem in PROBLEMS.items():
        env, envs = gym.make("SetupQueues-v0", problem=problem), gym.make_vec("SetupQueues-v0", 3, problem=problem)
        actions = (np.arange(1500) ** 2 // 7 % 23 % env.action_space.n).reshape(-1, 3)
        for kind, each, plan in (("env", env, actions.ravel()), ("vector env", envs, actions)):
            each.reset(seed=5)
            steps = [each.step(action) for action in plan]
            yield f"{name}: {kind} observations", _digest([step[0] for step in steps])
            yield f"{name}: {kind} return", float(np.sum([step[1] for step in steps]))
            yield f"{name}: {kind} time", float(np.sum([step[4]["duration"] for step in steps]))
        for rule, make in setupq_baselines.RULES.items():
            yield f"{name}: {rule}", setupq_env.evaluate(problem, make(problem), 100_000, seed=3).cost
        wrapped = setupq_agents.QueueFeatures(setupq_agents.StableActions(env), prior=True)
        states = _states(env.unwrapped.problem.n_queues)
        features = wrapped.observation(states)
        yield f"{name}: features", [features.shape[1], float(np.abs(features).sum(dtype=np.float64))]
        yield f"{name}: masks", _digest(wrapped.env.masks_for(states))
        yield f"{name}: reward unit", setupq_agents.DifferentialReward(env).unit
        loaded = env.unwrapped.problem
        yield f"{name}: setup_times", loaded.setup_times.tolist()
        yield f"{name}: setup_matrix", loaded.setup_matrix.tolist()


def _states(n):
    count = np.arange(3000)[:, None]
    lengths = (count * (7 + 4 * np.arange(n)) // (1 + np.arange(n))) % (3 + count // 60) * (1 + 20 * (count > 2900))
    return np.hstack([lengths, np.eye(n)[count[:, 0] % n]]).astype(np.float32)


def samples():
    """What the stored files open as, and how their policies act."""
    for suffix in ("toml", "json", "csv", "xlsx"):
        problem = setupq_env.load_problem(SAMPLES / f"problem-v1.{suffix}")
        yield f"problem-v1.{suffix}", json.dumps(problem.to_dict(), sort_keys=True)
    agent = setupq_agents.load(SAMPLES / "agent-v1")
    solution = setupq_baselines.load_solution(SAMPLES / "solution-v1.safetensors")
    for name, policy in (("agent", agent), ("solution", solution.policy)):
        yield f"{name}'s actions", _digest(policy.predict(_states(policy.problem.n_queues))[0])
    yield "agent's record", [agent.algo, agent.seed, agent.steps, len(agent.curve), agent.result["cost"]]
    yield "solution's figures", [solution.cost, solution.lower, solution.upper, solution.states]


TOPICS = {topic.__name__: topic for topic in (names, flags, keys, runs, samples)}

if __name__ == "__main__":
    facts = {name: dict(sorted(dict(topic()).items())) for name, topic in TOPICS.items()}
    lines = {
        name: ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in own.items()) for name, own in facts.items()
    }
    Path(sys.argv[1]).write_text("{" + ",\n".join(f'"{name}": {{\n{own}\n}}' for name, own in lines.items()) + "}\n")
