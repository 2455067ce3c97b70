"""One run of the benchmark: training with a user's function, counting its steps, and scoring what it gives."""

import functools
import inspect
import pickle
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any, cast

from gymnasium.vector.utils import CloudpickleWrapper

from setupq_env import CompiledPolicy, Problem, SetupqError, as_policy
from setupq_env.evaluation.adapters import Policy
from setupq_env.evaluation.trained import TrainedPolicy, as_trained
from setupq_env.kernels.fingerprint import is_ours
from setupq_env.sealed import SealedMaker, stand_in
from setupq_env.tally import steps_with_children
from setupq_train.benchmarking import reuse
from setupq_train.benchmarking.scoring import Score, score
from setupq_train.benchmarking.tracks import TRACKS, Track, make_random_env
from setupq_train.output.files import Json

Training = Callable[[Any, int], Policy | Iterator[Policy]]
_CURVE_SPACING = 1.25  # a yielded policy is scored only if the steps have grown by this factor since the last one was
_NEARLY_ALL = 0.97  # of the budget. A later policy is likely to be the final one, which is scored anyway.


def _kept_blind(policy: Policy, problem: Problem) -> Policy:
    """The evaluator would tell some models the scales of the problem that they are scored on. This stops it."""
    if isinstance(policy, CompiledPolicy):
        return policy
    if not isinstance(policy, TrainedPolicy):
        policy = as_trained(policy, stand_in(problem.n_queues))
    return SimpleNamespace(predict=policy.predict) if isinstance(policy, TrainedPolicy) else policy


def _for_any_problem(policy: Policy) -> Policy:
    """A bare function or network is taken to act on the random env's own observations."""
    if isinstance(policy, CompiledPolicy):
        raise SetupqError(
            f"A {type(policy).__name__} is made for one problem, and the general track needs one policy for all. "
            "Return as_policy(model, env), or pass has_model=True to be handed each problem in turn."
        )
    if isinstance(policy, TrainedPolicy) or hasattr(policy, "get_env"):
        return policy
    return as_policy(policy, make_random_env())


class _Run:
    """One training, and its scores on these problems."""

    def __init__(self, track: Track, names: list[str], seed: int, hidden: bool) -> None:
        self._track = track
        self._seed = seed
        self._hidden = hidden
        self._problems = {name: track.problem_for(name, seed) for name in names}
        self._references = track.stored()["references"]
        self._curves: dict[str, list[Json]] = {name: [] for name in names}
        self._not_counted = steps_with_children()

    def _steps(self) -> int:
        return steps_with_children() - self._not_counted

    def _handed_over(self) -> object:
        problem = next(iter(self._problems.values()))
        if not self._hidden:
            return problem
        return make_random_env if self._track.one_policy else SealedMaker(problem)

    def _scores(self, policy: Policy, final: bool) -> dict[str, Score]:
        """Our own simulation is not charged to the entrant."""
        before = steps_with_children()
        if self._hidden and self._track.one_policy:
            policy = _for_any_problem(policy)
        elif self._hidden:
            policy = _kept_blind(policy, *self._problems.values())
        scores = {
            name: score(self._track, problem, self._references[name], policy, self._seed, final)
            for name, problem in self._problems.items()
        }
        self._not_counted += steps_with_children() - before
        return scores

    def _follow(self, policies: Iterator[Policy]) -> Policy:
        """Note the learning curve. The final policy is the one returned, or else the last one yielded."""
        policy = None
        next_point = 0.0
        while True:
            try:
                policy = next(policies)
            except StopIteration as end:
                return policy if end.value is None else end.value  # type: ignore[return-value]
            steps = self._steps()
            if next_point <= steps < _NEARLY_ALL * self._track.steps:
                next_point = _CURVE_SPACING * steps + 1
                for name, own in self._scores(policy, final=False).items():
                    self._curves[name].append({"steps": steps, "cost": own["cost"]})

    def perform(self, training: Training) -> dict[str, Json]:
        given = training(self._handed_over(), self._seed)
        policy = self._follow(given) if isinstance(given, Iterator) else given
        if policy is None:
            raise SetupqError("The training function gave no policy. Return one, or yield one as it goes.")
        steps = self._steps()
        is_our_own = isinstance(policy, CompiledPolicy) and is_ours(type(policy).__module__)
        has_model = not self._hidden and (is_our_own or steps == 0)
        runs = {}
        for name, own in self._scores(policy, final=True).items():
            curve = [point for point in self._curves[name] if point["steps"] < steps]
            runs[name] = {**own, "steps": steps, "has_model": has_model, "curve": curve}
        return runs


class Entrant:
    """A training function as a task. It can be a lambda or a closure, and once changed it is another task."""

    def __init__(self, training: Training, track: Track, has_model: bool = False) -> None:
        self.hidden = track.hides_problem and not has_model
        try:
            inspect.signature(training).bind("problem", "seed")
        except (TypeError, ValueError):
            first = "make_env" if self.hidden else "problem"
            raise SetupqError(
                f"The benchmark takes a function of ({first}, seed) that returns a policy, not {training!r}."
            ) from None
        try:
            self._pickled = CloudpickleWrapper(cast(Any, training)).__getstate__()
        except Exception as error:
            raise SetupqError(
                f"The training function cannot be sent to a worker ({error}). Open files and the like inside it."
            ) from error
        named: Any = training.func if isinstance(training, functools.partial) else training
        self.__name__ = getattr(named, "__name__", type(named).__name__)
        self.__qualname__ = f"v{track.version}.{self.__name__}.{reuse.fingerprint(self._pickled)}"

    def __call__(self, track: str, problems: list[str], seed: int, hidden: bool) -> Json:
        """Each run unpickles the function afresh, so none sees what another did to its objects."""
        with reuse.file_watch() as watch:
            runs = _Run(TRACKS[track], problems, seed, hidden).perform(pickle.loads(self._pickled))
        return {"format_version": reuse.RUN_FORMAT, "runs": runs, "files": watch.digests()}
