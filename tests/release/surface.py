"""What a release promises, as facts by topic. `python tests/release/surface.py FILE` records them at a release.

A fact whose name ends in "at most" or "at least" may improve. Every other fact must stay as it is.
"""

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
import setupq_train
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
SWEEP_2 = ["sweep", SAMPLES / "problem-v2.toml", "--policies", "optimal,gated,tuned,pretrained", "--seeds", "1"]
COLOURS = {"queue": [_QUEUE | {"name": name, "service_rate": 1} for name in ("white", "red", "black")]}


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
    objects += (
        gym.make("SetupQueuesShaped-v0").unwrapped,
        gym.make_vec("SetupQueuesShaped-v0"),
        setupq_agents.NativeVecEnv(),
        setupq_agents.pretrained(problem),
        setupq_baselines.ThresholdRule(problem),
        setupq_env.as_policy(lambda observation: 0, env),
    )
    for each in objects:
        yield from ((f"a {type(each).__name__}'s {name}", True) for name in vars(each) if not name.startswith("_"))
    yield "BENCHMARK_PROBLEMS", list(setupq_train.BENCHMARK_PROBLEMS)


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


def _files_and_columns(folder):
    for file in Path(folder).glob("*.*"):
        yield file.as_posix(), True
        if file.suffix == ".csv":
            columns = file.read_text(encoding="utf-8-sig").splitlines()[0].split(",")
            yield from ((f"{file.as_posix()}: {column}", True) for column in columns)


def _exhaustive(problem, seed):
    return setupq_baselines.Exhaustive(problem)


def keys():
    """The keys of each command's JSON, the files that it writes, and their columns."""
    commands = (
        ["train", "paper-7", "--steps", "1024"],
        ["compare", "paper-7", "--jobs", "20000", "--agent", "train"],
        ["solve", "paper-7"],
        ["sweep", "paper-7", "--policies", "optimal,cmu", "--seeds", "2", "--vary", "setup_cost", "--factors", "1,99"],
        ["reproduce", "--examples", "7"],
    )
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        for command in commands:
            yield from _key_paths(command[0], run_command(*command, "--out", command[0]))
            yield from _files_and_columns(command[0])
        Path("colours.json").write_text(json.dumps(COLOURS))
        rule = ["--rule", SAMPLES / "rule-v1.csv"]
        unsolved = run_command("compare", "colours.json", "--no-solve", "--jobs", 20_000, *rule)
        yield from _key_paths("compare with a bound", unsolved)
        for name, flags in (("decide", []), ("decide by a rule", rule)):
            yield from _key_paths(name, run_command("decide", "colours.json", "--at", 1, "--waiting", "0,9,1", *flags))
        entry = setupq_train.benchmark(_exhaustive, "benchmark", seeds=1, problems=["paper-4"], workers=1)
        yield from _key_paths("benchmark", entry)
        yield from _files_and_columns("benchmark")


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


def _sum(arrays):
    return float(np.abs(arrays).sum(dtype=np.float64))


def shaped_runs():
    """What a seed gives in the shaped envs, and for a model that was trained there."""
    for name, problem in (PROBLEMS | dict(setupq_train.BENCHMARK_PROBLEMS)).items():
        env = gym.make("SetupQueuesShaped-v0", problem=problem)
        envs = gym.make_vec("SetupQueuesShaped-v0", 3, problem=problem, horizon=200)
        actions = (np.arange(1500) ** 2 // 7 % 23 % env.action_space.n).reshape(-1, 3)
        for kind, each, plan in (("env", env, actions.ravel()), ("vector env", envs, actions)):
            each.reset(seed=5)
            observations, rewards, _, truncated, infos = zip(*map(each.step, plan), strict=True)
            yield f"{name}: {kind} observations and return", [round(_sum(observations), 1), float(np.sum(rewards))]
            yield f"{name}: {kind} ends", _digest(truncated)
            for key in ("action", "replaced", "action_mask"):
                yield f"{name}: {kind} {key}", _digest([info[key] for info in infos])
        shaped = env.unwrapped
        yield f"{name}: scales", [shaped.reward_unit, shaped.reference_cost, shaped.horizon]
        n = shaped.problem.n_queues
        policy = setupq_env.as_policy(lambda seen, n=n: 2 + int(seen[:n].argmax()), env)
        yield f"{name}: as_policy", _digest(policy.predict(_states(n))[0])
        native = setupq_agents.NativeVecEnv(n_envs=3, seed=5, problem=problem)
        native.reset()
        yield f"{name}: NativeVecEnv return", round(float(np.sum([native.step(each)[1] for each in actions])), 1)


def _numbers_in(value):
    if isinstance(value, dict | list):
        inner = value.values() if isinstance(value, dict) else value
        return [number for each in inner for number in _numbers_in(each)]
    return [] if isinstance(value, str) else [value]


def seeded_problems():
    """What a seed gives in `random_problem`, and what the rules, the tuner, the agent and the bound make of it."""
    for seed in range(40):
        problem = setupq_env.random_problem(seed=seed)
        numbers = _numbers_in(problem.to_dict())
        yield f"random_problem {seed}", [len(numbers), float(np.log1p(numbers).sum())]
        env = gym.make("SetupQueuesShaped-v0", problem=problem).unwrapped
        yield f"random_problem {seed}: scales", [env.reward_unit, env.reference_cost, env.horizon]
        heuristic = setupq_baselines.PaperHeuristic(problem)
        yield f"random_problem {seed}: heuristic", _digest(heuristic.predict(_states(problem.n_queues))[0])
    for name in ("paper-25", "from-to"):
        problem = PROBLEMS[name]
        policies = {
            "tune": setupq_baselines.tune(problem, effort=0.05),
            "pretrained": setupq_agents.pretrained(problem),
        }
        for kind, policy in policies.items():
            yield f"{name}: {kind} costs at most", setupq_baselines.evaluate_exactly(problem, policy).cost
        yield f"{name}: lower_bound is at least", setupq_baselines.lower_bound(problem, max_seconds=3).cost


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

    for suffix in ("toml", "json", "csv", "xlsx"):
        problem = setupq_env.load_problem(SAMPLES / f"problem-v2.{suffix}")
        yield f"problem-v2.{suffix}", json.dumps(problem.to_dict(), sort_keys=True)
    for name in ("agent-v2", "agent-rule-v2", "report-agent-v2"):
        agent = setupq_agents.load(SAMPLES / name)
        yield f"{name}'s actions", _digest(agent.predict(_states(agent.problem.n_queues))[0])
        yield f"{name}'s record", [agent.algo, agent.seed, agent.steps, len(agent.curve), agent.result["cost"]]
    rule = setupq_baselines.load_rule(SAMPLES / "rule-v1.csv", COLOURS)
    yield "rule-v1's actions", _digest(rule.predict(_states(3))[0])


TOPICS = {topic.__name__: topic for topic in (names, flags, keys, runs, shaped_runs, seeded_problems, samples)}

if __name__ == "__main__":
    facts = {name: dict(sorted(dict(topic()).items())) for name, topic in TOPICS.items()}
    lines = {
        name: ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in own.items()) for name, own in facts.items()
    }
    Path(sys.argv[1]).write_text("{" + ",\n".join(f'"{name}": {{\n{own}\n}}' for name, own in lines.items()) + "}\n")
