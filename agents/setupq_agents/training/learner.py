"""What training needs of an algorithm: its tensors, and a state to resume."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import nn

from setupq_env.arrays import Singles, Tensors


def training_state(policy: nn.Module, optimizer: torch.optim.Optimizer) -> Tensors:
    """The weights and Adam's moments. Those that Adam has not made yet are zeros, so the shapes never change."""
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

    def __init__(self, policy: nn.Module, optimizer: torch.optim.Optimizer, steps: int, rollout_size: int) -> None:
        self.policy = policy
        self.optimizer = optimizer
        self.steps = 0
        self.total_steps = math.ceil(steps / rollout_size) * rollout_size

    @abstractmethod
    def agent_tensors(self) -> Tensors:
        """What an `Agent` needs to act as the policy does now."""

    @abstractmethod
    def logits(self, observations: Singles) -> tuple[torch.Tensor, torch.Tensor]:
        """Each action's score for the env's own observations, and whether the action is allowed."""

    @abstractmethod
    def learn(self, between_rollouts: Callable[[], None]) -> None:
        """Take the steps that are left, and call `between_rollouts` before each rollout, with `steps` up to date."""

    @abstractmethod
    def reseed(self, seed: int) -> None:
        """Make all that follows depend on `state()` and this seed alone, so that a resumed run is the same run."""

    def uncertain_observations(self) -> Singles | None:
        """Observations that the policy reaches and is unsure of, if it can tell."""
        return None

    def state(self) -> Tensors:
        return training_state(self.policy, self.optimizer)

    def restore(self, state: Tensors, agent_tensors: Tensors, steps: int) -> None:
        """Go back to an earlier `state()`. Any `agent_tensors` of the same run will do: they give its scales."""
        restore_state(self.policy, self.optimizer, state)
        self.steps = steps
