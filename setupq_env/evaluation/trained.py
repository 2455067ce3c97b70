"""A model together with what it was trained under, as a policy for the plain env."""

import copy
import inspect
from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from setupq_env.arrays import Bytes, Ints, Singles
from setupq_env.cautions import warn_caller
from setupq_env.env import SetupQueuesEnv
from setupq_env.errors import SetupqError
from setupq_env.evaluation.replicas import Batch, picked, stacked
from setupq_env.evaluation.stacks import comes_from, stack_of
from setupq_env.files.loading import ProblemSource, load_problem
from setupq_env.model.problem import Problem, without_names
from setupq_env.policy import CompiledPolicy
from setupq_env.random_env import SetupQueuesRandomEnv
from setupq_env.shaped import SetupQueuesShapedEnv
from setupq_env.simulator import spaces
from setupq_env.simulator.blocks import BLOCK
from setupq_env.simulator.dynamics import SWITCH
from setupq_env.specs import PLAIN, RANDOM, SHAPED


class Model(Protocol):
    def predict(self, observation: Any, /, *arguments: Any, **options: Any) -> Any: ...


Policy = Model | Callable[[Singles], Any]
Ask = Callable[[Batch, Bytes, Any, Any, bool], tuple[Batch, Any]]
_OTHER_LIBRARIES = {
    "tianshou": (
        "A Tianshou policy is called with a Batch, so it cannot be used as it is. Pass its method for one observation, "
        "with its env: as_policy(policy.compute_action, env). An algorithm holds its policy as algorithm.policy."
    ),
    "skrl": (
        "A skrl agent or model takes a dict of tensors, so it cannot be used as it is. Pass a function from one "
        "observation to an action, with its env: as_policy(lambda seen: int(agent.policy.compute({'observations': "
        "torch.tensor(seen)[None]}, role='policy')[0].argmax()), env). Apply any observation_preprocessor in it too."
    ),
}


def _parameters(function: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    try:
        return dict(inspect.signature(function).parameters)
    except ValueError:  # a builtin
        return {}


def asker(policy: Policy) -> Ask:
    """`ask(observations, masks, state, episode_start, deterministic)`, which passes on what the policy takes."""
    for library, advice in _OTHER_LIBRARIES.items():
        if not hasattr(policy, "predict") and comes_from(policy, library):
            raise SetupqError(advice)
    if isinstance(policy, type) or not (hasattr(policy, "predict") or callable(policy)):
        raise SetupqError(
            f"{policy!r} is not a policy. Pass a function from an observation to an action, "
            "or an object with a predict method, such as PaperHeuristic(problem)."
        )
    call: Any = getattr(policy, "predict", policy)
    accepted = _parameters(call)
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in accepted.values())

    def ask_each(observations: Batch, masks: Bytes, *_: Any) -> tuple[Batch, None]:
        rows = (
            observations
            if isinstance(observations, np.ndarray)
            else (picked(observations, k) for k in range(len(masks)))
        )
        if "action_masks" in accepted:
            return [call(row, action_masks=mask) for row, mask in zip(rows, masks, strict=True)], None
        return [call(row) for row in rows], None

    def ask_all(observations: Batch, masks: Bytes, state: Any, start: Any, deterministic: bool) -> tuple[Batch, Any]:
        offered = {"state": state, "episode_start": start, "deterministic": deterministic}
        arguments = {name: value for name, value in offered.items() if takes_any or name in accepted}
        if "action_masks" in accepted:
            arguments["action_masks"] = masks
        result = call(observations, **arguments)
        if not (isinstance(result, tuple) and len(result) == 2 and np.ndim(result[0]) >= 1):
            raise SetupqError(
                "A policy's predict must take a batch of observations and return (actions, state), as in "
                "Stable-Baselines3. For one observation at a time, pass a function that returns the action."
            )
        return result

    return ask_all if hasattr(policy, "predict") else ask_each


def _from_stable_baselines(thing: object) -> bool:
    return getattr(thing, "__module__", "").startswith(("stable_baselines3.", "sb3_contrib."))


def _check_spaces(model: Policy, env: Any) -> None:
    for kind in ("observation_space", "action_space"):
        own = getattr(model, kind, None)
        if own is None:
            continue
        given = getattr(env, f"single_{kind}", None) or getattr(env, kind)
        if (own.shape, getattr(own, "n", None)) != (given.shape, getattr(given, "n", None)):
            raise SetupqError(
                f"The model's {kind} is {own}, but the env's is {given}. Pass the env that it was trained on, "
                "with the same problem and all its wrappers."
            )


class TrainedPolicy:
    """What `as_policy` returns.

    - `model`: the model or function that decides.
    - `problem`: that of the env on which it was trained.
    """

    def __init__(self, model: Policy, env: Any, assumed: Callable[[], SetupQueuesEnv] | None = None) -> None:
        self.model = model
        self._ask = asker(model)
        self._replica, self._observation_changes, self._action_changes = stack_of(env, assumed)
        self.problem = self._replica.problem
        _check_spaces(model, env)
        if self._replica.has_other_costs():
            warn_caller(
                f"{type(self._replica.env).__name__} gives other rewards or costs than setupq's env does. The model "
                "will be scored on the problem's own holding and set-up costs, and not on those. To change what is "
                "scored, change the problem."
            )
        # Stable-Baselines3's deterministic actions depend on the observation and the model's state alone.
        self._repeatable = _from_stable_baselines(getattr(model, "predict", None))

    def for_problem(self, problem: ProblemSource) -> "TrainedPolicy":
        """The model as it would act if its env were reset to this problem.

        For a model from `SetupQueuesRandom-v0`, `evaluate` and `regret` call this by themselves.
        """
        policy = copy.copy(self)
        policy._replica = self._replica.with_problem(load_problem(problem))
        policy.problem = policy._replica.problem
        return policy

    def predict(
        self,
        observation: ArrayLike,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
        action_masks: Any = None,
    ) -> tuple[Ints, Any]:
        """The action for one observation of the plain env, or the actions for a batch, and the model's next state.

        The signature is Stable-Baselines3's. `action_masks` is ignored: the model gets those that it was trained with.
        """
        lengths, positions = spaces.read_observations(observation, self.problem.n_queues)
        count = len(positions)
        starts = np.broadcast_to(state is None if episode_start is None else episode_start, count).copy()
        if isinstance(self.model, CompiledPolicy | TrainedPolicy):  # it acts on lengths, whatever the env shows
            seen = spaces.observations_of(lengths, positions)
            masks = spaces.masks_of(lengths, positions)
            actions, state = self._ask(seen, masks, state, starts, deterministic)
            taken = self._replica.take(actions, lengths, positions)
        else:
            seen, masks = self._replica.observe(lengths, positions)
            for change in self._observation_changes:
                seen = change(seen, count)
            actions, state = self._ask(seen, masks, state, starts, deterministic)
            for change in self._action_changes:
                actions = change(stacked(actions) if isinstance(actions, list) else actions, count)
            taken = self._replica.act(actions, lengths, positions)
        return taken.reshape(np.shape(observation)[:-1]), state


def as_policy(model: Policy, env: Any) -> TrainedPolicy:
    """A model or function that was trained on `env`, as a policy for `evaluate`, `compare` and the plain env.

    - `model`: anything with Stable-Baselines3's `predict`, or a function from one of `env`'s observations to one of
      its actions. Either is passed `action_masks` if it has that argument. A rule is still shown the queue lengths.
    - `env`: one of setupq's envs with its wrappers, a Gymnasium vector env or a Stable-Baselines3 `VecEnv`. Statistics
      are frozen as they now stand, in its first copy, and the env is left as it was.

    A wrapper that is not a function of the present state, such as a stack of frames, raises `SetupqError`.
    """
    return TrainedPolicy(model, env)


def _assumed_env(model: Any, problem: Problem, alone: bool) -> SetupQueuesEnv:
    """For a model that is `alone`, or whose envs were in processes that have ended."""
    cause = "The model comes without its env" if alone else "The processes that held the model's envs have ended"
    remedy = "pass as_policy(model, env), with the env wrapped and normalised as in training"
    n = problem.n_queues
    shape = model.observation_space.shape
    most_queues = int(getattr(model.action_space, "n", 0)) - SWITCH
    if shape == (2 * n,):
        name = PLAIN
    elif shape == (2 * n + 1,):
        name = SHAPED
    elif most_queues >= n and shape == (most_queues * BLOCK,):
        warn_caller(f"{cause}, so it is assumed to have been trained on {RANDOM}, with no wrapper. Otherwise {remedy}.")
        return SetupQueuesRandomEnv(most_queues, [problem])
    else:
        raise SetupqError(
            f"{cause}, and its observations have the shape {shape}, which neither env gives "
            f"with {n} queues. Check the problem, and {remedy}."
        )
    env = SetupQueuesShapedEnv(problem) if name == SHAPED else SetupQueuesEnv(problem)
    doubt = ""
    last = getattr(model, "_last_obs", None)  # saved with the model
    if alone and last is not None and (np.count_nonzero(last[:, n : 2 * n], axis=1) != 1).any():
        doubt = " The last observation that it saw was not one of those, so this score is probably wrong."
    warn_caller(
        f"{cause}, so it is assumed to have been trained on {name} with this problem, and with "
        f"no wrapper{' and no VecNormalize' if alone else ''}.{doubt} To say what it was trained on, {remedy}."
    )
    return env


def as_trained(policy: Policy, problem: Problem) -> Policy:
    """A Stable-Baselines3 model under the env that it holds, or else an assumed one. Other policies are unchanged."""
    if isinstance(policy, CompiledPolicy):
        policy.check_problem(problem)
    is_model = any(map(_from_stable_baselines, type(policy).__mro__)) or hasattr(policy, "get_env")
    if is_model and hasattr(policy, "predict") and hasattr(policy, "observation_space"):
        env = policy.get_env() if hasattr(policy, "get_env") else None
        assumed = partial(_assumed_env, policy, problem, env is None)
        policy = TrainedPolicy(policy, assumed() if env is None else env, assumed)
    if isinstance(policy, TrainedPolicy) and isinstance(policy._replica.env, SetupQueuesRandomEnv):
        return policy if policy.problem == problem else policy.for_problem(problem)
    if isinstance(policy, TrainedPolicy) and without_names(policy.problem) != without_names(problem):
        if policy.problem.n_queues != problem.n_queues:
            raise SetupqError(
                f"The model was trained with {policy.problem.n_queues} queues, but the problem has "
                f"{problem.n_queues}. Train it on the same problem."
            )
        warn_caller(
            "The model was trained on another problem, and keeps that one's scales and stability guard. To give it "
            "this one's, pass as_policy(model, env) with an env made from this problem."
        )
    return policy
