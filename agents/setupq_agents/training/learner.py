"""What training needs of an algorithm: its tensors, and a state to resume."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import nn

from setupq_env.arrays import Singles, Tensors


def state_of(policy: nn.Module, optimizer: torch.optim.Optimizer) -> Tensors:
    state = {f"policy.{name}": tensor for name, tensor in policy.state_dict().items()}
    for number, parameter in enumerate(policy.parameters()):
        zeros = torch.zeros_like(parameter)
        moments = optimizer.state.get(parameter)
        moments = moments or {"step": torch.zeros(()), "exp_avg": zeros, "exp_avg_sq": zeros}
        state |= {f"adam.{number}.{name}": tensor for name, tensor in moments.items()}
    return {name: tensor.detach().numpy().copy() for name, tensor in state.items()}


def restore_state(policy: nn.Module, optimizer: torch.optim.Optimizer, state: Tensors) -> None:
    policy.load_state_dict({name: torch.tensor(state[f"policy.{name}"]) for name in policy.state_dict()})
    for number, parameter in enumerate(policy.parameters()):
        names = ("step", "exp_avg", "exp_avg_sq")
        optimizer.state[parameter] = {name: torch.tensor(state[f"adam.{number}.{name}"]) for name in names}


class Learner(ABC):
    """A `policy` that will learn for `total_steps`: the steps asked for, rounded up to whole rollouts."""

    def __init__(self, policy: nn.Module, optimizer: torch.optim.Optimizer, steps: int, rollout: int) -> None:
        self.policy, self.optimizer = policy, optimizer
        self.steps, self.total_steps = 0, math.ceil(steps / rollout) * rollout

    @abstractmethod
    def agent_tensors(self) -> Tensors:
        """What an `Agent` needs to act as the policy does now."""

    @abstractmethod
    def logits(self, observations: Singles) -> tuple[torch.Tensor, torch.Tensor]:
        """Each action's score for the env's own observations, and whether the action is allowed."""

    @abstractmethod
    def learn(self, between_rollouts: Callable[[], None]) -> None:
        """Take the steps that are left."""

    @abstractmethod
    def reseed(self, seed: int) -> None:
        """Make all that follows depend on `state()` and this seed alone, so that a resumed run is the same run."""

    def doubts(self) -> Singles | None:
        """Observations that the policy reaches and is unsure of, if it can tell."""
        return None

    def state(self) -> Tensors:
        return state_of(self.policy, self.optimizer)

    def restore(self, state: Tensors, kept: Tensors, steps: int) -> None:
        """`kept` is any earlier result of `agent_tensors`."""
        restore_state(self.policy, self.optimizer, state)
        self.steps = steps
