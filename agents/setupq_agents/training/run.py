"""A run of training: choose a start, learn in stages, hold a playoff, and judge its winner on fresh jobs."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from setupq_agents.policy.agent import Agent
from setupq_agents.policy.algorithms import STARTS
from setupq_agents.policy.pretrained import pretrained_tensors
from setupq_agents.policy.records import CurvePoint
from setupq_agents.training.checkpoints import Checkpoint, RunFolder
from setupq_agents.training.judging import SLOW_JOBS, Baselines, beats, cheapest, final_jobs, playoff_jobs, simulate
from setupq_baselines import PaperHeuristic
from setupq_env.arrays import Tensors
from setupq_env.evaluation.adapters import Policy

_NETWORK, _TEACHING, CURVE, _FINAL, _STAGE, _PLAYOFF = range(6)  # what a run's seeds are for
_STAGES, _SLOW_STAGES, _LONGEST_STAGE = 10, 4, 2**20  # the last in steps
_REPORTS = 200  # calls of `progress` in a run, at most, besides those for measurements
_HEAD_START = 1.02  # the pretrained agent may cost this many times as much as a rule, and still be the start
_GENTLE_RATE = 0.002  # at which the pretrained network copies a rule, so that it keeps what it knows


def derived_seed(seed: int, *purpose: int) -> int:
    """Unrelated for each run and purpose, so the final jobs are neither trained on nor selected on."""
    return int(np.random.SeedSequence(seed, spawn_key=purpose).generate_state(1)[0])


def _best(curve: list[CurvePoint]) -> CurvePoint:
    """The point with the lowest cost; of equals, the latest."""
    return min(reversed(curve), key=lambda point: math.inf if point.cost is None else point.cost)


class Run:
    """`ready` has the policies that need no training, and that the agent must not be worse than."""

    def __init__(
        self,
        settings: Checkpoint,
        steps: int,
        baselines: Baselines,
        teacher: Policy | None,
        folder: RunFolder | None,
        progress: Callable[[CurvePoint], None],
    ) -> None:
        from setupq_agents.training.imitation import imitate
        from setupq_agents.training.learners import make_learner

        self.problem, self.algo, self.seed = baselines.problem, settings.algo, settings.seed
        self.baselines, self.folder, self.progress = baselines, folder, progress
        self.ready = self._ready(settings.start)
        self.start = "teacher" if teacher is not None else settings.start or self._best_start()
        onward = "pretrained" in self.ready and self.start != "teacher" and not (folder and folder.old_run)
        self.learner = make_learner(self.algo, self.problem, steps, derived_seed(self.seed, _NETWORK), onward)
        self.curve: list[CurvePoint] = []
        self.first = self.best = self.learner.agent_tensors()
        stages = _STAGES if baselines.jobs < SLOW_JOBS else _SLOW_STAGES
        self._stages = max(stages, self.learner.total_steps // _LONGEST_STAGE)
        self._seeded = self._reported = -1
        if not self._resume():
            if teacher is not None:
                imitate(self.learner, self.problem, teacher, derived_seed(self.seed, _TEACHING))
            elif onward and self.start != "pretrained":
                imitate(
                    self.learner, self.problem, self.ready[self.start], derived_seed(self.seed, _TEACHING), _GENTLE_RATE
                )
            self.first = self.learner.agent_tensors()
            self._measure()

    def _ready(self, start: str | None) -> dict[str, Agent]:
        problem, ready = self.problem, {}
        if self.algo == "informed":
            if start != "heuristic":
                ready["pretrained"] = Agent(problem, self.algo, pretrained_tensors(problem))
                ready |= {"tuned": Agent(problem, self.algo, self.baselines.tuned)} if self.baselines.tuned else {}
            ready["heuristic"] = Agent(problem, self.algo, PaperHeuristic(problem))
        return ready

    def _best_start(self) -> str:
        """A copy of a rule learns on less well than the pretrained network, so the rule must be well ahead."""
        if not self.ready:
            return "nothing"
        if self.folder and self.folder.old_run:
            return "heuristic"
        rules = {name: self.baselines.rules[name] for name in self.ready if name != "pretrained"}
        rule, network = cheapest(rules), self.baselines.measure(self.ready["pretrained"])
        close = (network.cost or math.inf) < _HEAD_START * (rules[rule].cost or math.inf)
        return rule if beats(rules[rule], network) and not close else "pretrained"

    def _state(self) -> Tensors:
        kept = {"best": self.best, "first": self.first}
        return self.learner.state() | {f"{kind}.{name}": own[name] for kind, own in kept.items() for name in own}

    def _resume(self) -> bool:
        unfinished = self.folder.resume(like=self._state()) if self.folder else None
        if unfinished:
            self.curve, state = unfinished
            self.best, self.first = (
                {name: state[f"{kind}.{name}"] for name in self.best} for kind in ("best", "first")
            )
            self.learner.restore(state, self.best, self.curve[-1].steps)
        return bool(unfinished)

    def _measure(self) -> None:
        tensors = self.learner.agent_tensors()
        agent = Agent(self.problem, self.algo, tensors)
        self.curve.append(self.baselines.point(agent, self.learner.steps, self.learner.total_steps))
        if _best(self.curve) is self.curve[-1]:
            self.best = tensors
        if self.folder:
            self.folder.note(self.curve, self._state())

    def _share(self, steps: int, parts: int) -> int:
        return steps * parts // self.learner.total_steps

    def _between_rollouts(self) -> None:
        steps = self.learner.steps
        if self._share(steps, self._stages) > self._share(self.curve[-1].steps, self._stages):
            self._measure()
        if self._seeded != len(self.curve):
            self._seeded = len(self.curve)
            self.learner.reseed(derived_seed(self.seed, _STAGE, steps))
        if steps == self.curve[-1].steps or self._share(steps, _REPORTS) > self._reported:
            self._reported = self._share(steps, _REPORTS)
            self.progress(dataclasses.replace(self.curve[-1], steps=steps))

    def learn(self) -> None:
        if self.learner.steps < self.learner.total_steps:
            self.learner.learn(self._between_rollouts)
            self._measure()
        self.progress(self.curve[-1])

    def _playoff(self) -> tuple[str, int, Agent, bool]:
        """The winner on many fresh jobs: its name, its steps, itself, and whether training clearly gained.

        The curve is too noisy to settle this. A checkpoint must win by half an interval, as there are two of them.
        """
        untrained = self.ready | ({} if self.start in STARTS else {"start": Agent(self.problem, self.algo, self.first)})
        checkpoints = {self.learner.steps: self.learner.agent_tensors(), _best(self.curve).steps: self.best}
        trained = {str(steps): Agent(self.problem, self.algo, own) for steps, own in checkpoints.items() if steps}
        jobs, seed = playoff_jobs(self.baselines.jobs), derived_seed(self.seed, _PLAYOFF)
        holders, challengers = (
            {name: simulate(self.problem, agent, jobs, seed) for name, agent in agents.items()}
            for agents in (untrained, trained)
        )
        holder, challenger = cheapest(holders), cheapest(challengers)
        if holders[holder].status == "ok" and not beats(challengers[challenger], holders[holder], 0.5):
            return holder, 0, untrained[holder], False
        return "trained", int(challenger), trained[challenger], beats(challengers[challenger], holders[holder])

    def finish(self) -> Agent:
        kept, best_steps, agent, gained = self._playoff()
        agent.seed, agent.steps, agent.curve = self.seed, self.learner.steps, self.curve
        jobs, seed = final_jobs(_best(self.curve), self.baselines.jobs), derived_seed(self.seed, _FINAL)
        fresh = Baselines(self.problem, self.baselines.optimum, self.baselines.tuned, jobs, seed)
        note = "Training gained nothing that could be measured."
        if kept != "trained":
            note = f"Training gained nothing, so the agent is {STARTS.get(kept, 'the one that it started as')}."
        story = {"start": self.start, "kept": kept, "gained": gained, "note": "" if gained else note}
        agent.result = fresh.verdict(agent, best_steps).model_dump() | story
        return agent
