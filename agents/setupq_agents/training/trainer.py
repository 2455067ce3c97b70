"""A run of training: choose a start, learn in stages, hold a playoff, and measure its winner on fresh jobs.

After each stage, the network is measured for the learning curve and a checkpoint is written.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from setupq_agents.policy.agent import Agent
from setupq_agents.policy.algorithms import STARTS
from setupq_agents.policy.pretrained import pretrained_tensors
from setupq_agents.policy.records import CurvePoint
from setupq_agents.policy.scoring import LAYERS
from setupq_agents.training.checkpoints import Checkpoint, RunFolder
from setupq_agents.training.evaluation import (
    FINAL_PRECISION,
    PLAYOFF_PRECISION,
    SLOW_JOBS,
    Baselines,
    JobSet,
    cheapest,
    jobs_for,
)
from setupq_baselines import PaperHeuristic
from setupq_env.arrays import Tensors
from setupq_env.evaluation.adapters import Policy

# What each of a run's seeds is for.
_NETWORK, _IMITATION, CURVE, _FINAL, _STAGE, _PLAYOFF = range(6)

_STAGES = 10
_STAGES_IF_SLOW = 4  # where one measurement takes seconds
_MOST_STEPS_IN_A_STAGE = 2**20
_MOST_REPORTS = 200  # calls of `progress` in a run, besides those for measurements
_PRETRAINED_ALLOWANCE = 1.02  # the pretrained agent may cost this many times as much as a rule, and still be the start
_BLENDS = (0.5, 0.25)  # the shares of a run's change to the pretrained network that are tried too
_GENTLE_LEARNING_RATE = 0.002  # at which the pretrained network copies a rule, so that it keeps what it knows


def derived_seed(seed: int, *purpose: int) -> int:
    """Unrelated for each run and purpose, so the final jobs are neither trained on nor selected on."""
    return int(np.random.SeedSequence(seed, spawn_key=purpose).generate_state(1)[0])


def _best_point(curve: list[CurvePoint]) -> CurvePoint:
    """The point with the lowest cost. Of equals, it is the latest."""
    return min(reversed(curve), key=lambda point: math.inf if point.cost is None else point.cost)


class _Winner(NamedTuple):
    name: str
    agent: Agent
    steps: int  # of training that it had
    gained: bool  # whether it is a checkpoint that clearly beat all the untrained agents


class Trainer:
    """Making one brings the run to the first point of its curve, or to where its checkpoint left off.

    - `fallbacks`: the agents that need no training. The result must not be worse than any of them.
    - `first_tensors`, `best_tensors`: the network before learning, and at the best point of the curve.
    """

    def __init__(
        self,
        settings: Checkpoint,
        steps: int,
        baselines: Baselines,
        teacher: Policy | None,
        folder: RunFolder | None,
        progress: Callable[[CurvePoint], None],
    ) -> None:
        from setupq_agents.training.learners import make_learner  # this loads torch

        self.problem = baselines.problem
        self.algo = settings.algo
        self.seed = settings.seed
        self.baselines = baselines
        self.folder = folder
        self.progress = progress
        self._is_format_1 = folder is not None and folder.format_1_point is not None

        self.fallbacks = self._make_fallbacks(settings.start)
        self.start = "teacher" if teacher is not None else settings.start or self._best_start()
        fine_tune = "pretrained" in self.fallbacks and self.start != "teacher" and not self._is_format_1
        self.learner = make_learner(self.algo, self.problem, steps, derived_seed(self.seed, _NETWORK), fine_tune)
        self.curve: list[CurvePoint] = []
        self.first_tensors = self.best_tensors = self.learner.agent_tensors()

        stages = _STAGES if baselines.jobs < SLOW_JOBS else _STAGES_IF_SLOW
        self._stages = max(stages, self.learner.total_steps // _MOST_STEPS_IN_A_STAGE)
        self._seeded_stage = -1
        self._last_report = -1
        if not self._resume():
            self._warm_start(teacher, fine_tune)
            self.first_tensors = self.learner.agent_tensors()
            self._end_stage()

    def _agent(self, tensors: Tensors) -> Agent:
        return Agent(self.problem, self.algo, tensors)

    def _make_fallbacks(self, start: str | None) -> dict[str, Agent]:
        """The other algorithms are baselines, as is a start from the heuristic, so they get no stronger fallback."""
        fallbacks: dict[str, Agent] = {}
        if self.algo != "informed":
            return fallbacks
        if start != "heuristic":
            fallbacks["pretrained"] = self._agent(pretrained_tensors(self.problem))
            if self.baselines.tuned is not None:
                fallbacks["tuned"] = Agent(self.problem, self.algo, self.baselines.tuned)
        fallbacks["heuristic"] = Agent(self.problem, self.algo, PaperHeuristic(self.problem))
        return fallbacks

    def _best_start(self) -> str:
        """A network that has copied a rule learns less well than the pretrained one, so the rule must be well ahead."""
        if not self.fallbacks:
            return "nothing"
        if self._is_format_1:
            return "heuristic"
        rules = {name: self.baselines.rules[name] for name in self.fallbacks if name != "pretrained"}
        best_rule = cheapest(rules)
        rule = rules[best_rule]
        network = self.baselines.measure(self.fallbacks["pretrained"])
        is_close = (network.cost or math.inf) < _PRETRAINED_ALLOWANCE * (rule.cost or math.inf)
        return best_rule if rule.beats(network) and not is_close else "pretrained"

    def _warm_start(self, teacher: Policy | None, fine_tune: bool) -> None:
        from setupq_agents.training.imitation import imitate

        seed = derived_seed(self.seed, _IMITATION)
        if teacher is not None:
            imitate(self.learner, self.problem, teacher, seed)
        elif fine_tune and self.start != "pretrained":
            imitate(self.learner, self.problem, self.fallbacks[self.start], seed, _GENTLE_LEARNING_RATE)

    def _checkpoint_tensors(self) -> Tensors:
        best = {f"best.{name}": tensor for name, tensor in self.best_tensors.items()}
        first = {f"first.{name}": tensor for name, tensor in self.first_tensors.items()}
        return self.learner.state() | best | first

    def _resume(self) -> bool:
        """Restore the folder's unfinished run, and return whether there was one."""
        unfinished = self.folder.resume(like=self._checkpoint_tensors()) if self.folder else None
        if unfinished is None:
            return False
        self.curve, state = unfinished
        self.best_tensors = {name: state[f"best.{name}"] for name in self.best_tensors}
        self.first_tensors = {name: state[f"first.{name}"] for name in self.first_tensors}
        self.learner.restore(state, self.best_tensors, self.curve[-1].steps)
        return True

    def _end_stage(self) -> None:
        """Add a point to the curve, and write a checkpoint."""
        tensors = self.learner.agent_tensors()
        point = self.baselines.point(self._agent(tensors), self.learner.steps, self.learner.total_steps)
        self.curve.append(point)
        if _best_point(self.curve) is point:
            self.best_tensors = tensors
        if self.folder:
            self.folder.write_checkpoint(self.curve, self._checkpoint_tensors())

    def _parts_done(self, steps: int, parts: int) -> int:
        """How many of the run's equal `parts` are over after this many steps."""
        return steps * parts // self.learner.total_steps

    def _between_rollouts(self) -> None:
        steps = self.learner.steps
        if self._parts_done(steps, self._stages) > self._parts_done(self.curve[-1].steps, self._stages):
            self._end_stage()

        # Each stage has a seed of its own, so that a run that is resumed from a checkpoint goes on as it would have.
        if self._seeded_stage != len(self.curve):
            self._seeded_stage = len(self.curve)
            self.learner.reseed(derived_seed(self.seed, _STAGE, steps))

        report = self._parts_done(steps, _MOST_REPORTS)
        just_measured = steps == self.curve[-1].steps
        if just_measured or report > self._last_report:
            self._last_report = report
            self.progress(dataclasses.replace(self.curve[-1], steps=steps))

    def learn(self) -> None:
        if self.learner.steps < self.learner.total_steps:
            self.learner.learn(self._between_rollouts)
            self._end_stage()
        self.progress(self.curve[-1])

    def _last_network(self) -> Agent:
        """The network at the end of the run, or a blend of it with the pretrained one if that does better.

        Near the optimum, what training gains is in proportion to the change in the weights, and what its noise loses is
        in proportion to the square. So a part of the change can gain where the whole loses.
        """
        last = self.learner.agent_tensors()
        if self.start != "pretrained":
            return self._agent(last)
        agents = {1.0: self._agent(last)}
        costs = {1.0: self.curve[-1].cost or math.inf}
        for share in _BLENDS:
            names = (*LAYERS, "identities")
            blend = {name: share * last[name] + (1 - share) * self.first_tensors[name] for name in names}
            agents[share] = self._agent(last | blend)
            costs[share] = self.baselines.measure(agents[share]).cost or math.inf
        return agents[min(costs, key=costs.__getitem__)]

    def _playoff(self) -> _Winner:
        """Compare the last and the best checkpoint with the untrained agents, on many fresh jobs.

        The best point of a curve is partly a lucky one, so the curve cannot settle this.
        Two checkpoints get two chances, so one must win by half an interval.
        """
        untrained = dict(self.fallbacks)
        if self.start not in STARTS:
            untrained["start"] = self._agent(self.first_tensors)
        last = self._last_network()
        trained = {self.learner.steps: last}
        best_point = _best_point(self.curve)
        if 0 < best_point.steps < self.learner.steps:
            trained[best_point.steps] = self._agent(self.best_tensors)

        jobs = jobs_for(PLAYOFF_PRECISION, best_point, self.baselines.jobs, last.job_budget // 2)
        fresh = JobSet(self.problem, self.baselines.optimum, jobs, derived_seed(self.seed, _PLAYOFF))
        untrained_costs = {name: fresh.measure(agent) for name, agent in untrained.items()}
        trained_costs = {steps: fresh.measure(agent) for steps, agent in trained.items()}
        name = cheapest(untrained_costs)
        steps = cheapest(trained_costs)
        incumbent = untrained_costs[name]
        challenger = trained_costs[steps]
        if incumbent.cost is not None and not challenger.beats(incumbent, intervals=0.5):
            return _Winner(name, untrained[name], 0, gained=False)
        return _Winner("trained", trained[steps], steps, gained=challenger.beats(incumbent))

    def finish(self) -> Agent:
        """The playoff's winner, with its result on a third set of jobs."""
        winner = self._playoff()
        agent = winner.agent
        agent.seed = self.seed
        agent.steps = self.learner.steps
        agent.curve = self.curve

        if winner.gained:
            note = ""
        elif winner.name == "trained":
            note = "Training gained nothing that could be measured."
        else:
            note = f"Training gained nothing, so the agent is {STARTS.get(winner.name, 'the one that it started as')}."
        jobs = jobs_for(FINAL_PRECISION, _best_point(self.curve), self.baselines.jobs, agent.job_budget // 2)
        seed = derived_seed(self.seed, _FINAL)
        fresh = Baselines(self.problem, self.baselines.optimum, self.baselines.tuned, jobs, seed)
        agent.result = fresh.result(agent, winner.steps).model_dump()
        agent.result |= {"start": self.start, "kept": winner.name, "gained": winner.gained, "note": note}
        return agent
