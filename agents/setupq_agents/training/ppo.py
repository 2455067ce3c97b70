"""PPO's update (Schulman et al., 2017), for one problem or for many at once."""

from collections.abc import Iterator

import torch
from numpy.random import Generator
from torch import Tensor, nn

from setupq_agents.training.advantage import Experience
from setupq_agents.training.network import Actor, Critic

_CLIP = 0.2


class ActorCritic(nn.Module):
    def __init__(self, n_queues: int = 0) -> None:
        super().__init__()
        self.actor, self.critic = Actor(n_queues), Critic(n_queues)
        groups = [{"params": network.parameters()} for network in (self.actor, self.critic)]
        self.optimizer = torch.optim.Adam(groups, betas=(0.9, 0.99), fused=True)

    def set_rates(self, actor: float, critic: float) -> None:
        for group, rate in zip(self.optimizer.param_groups, (actor, critic), strict=True):
            group["lr"] = rate

    def actor_loss(self, batch: Experience, exploration: float) -> Tensor:
        logs = self.actor.log_probabilities(batch.inputs, batch.allowed)
        ratios = (logs.gather(0, batch.actions[None])[0] - batch.log_probabilities).clamp(max=5).exp()
        gain = torch.minimum(ratios * batch.advantages, ratios.clamp(1 - _CLIP, 1 + _CLIP) * batch.advantages)
        # In place of the entropy, whose gradient vanishes just where a wrong action has become certain.
        barrier = (logs * (batch.allowed / batch.allowed.sum(dim=1, keepdim=True)).T).sum(dim=0)
        return -(gain + exploration * barrier).mean()

    def critic_loss(self, batch: Experience) -> Tensor:
        """Each problem counts alike, however noisy it is."""
        return ((self.critic(batch.inputs) - batch.returns) / batch.spreads.clamp(min=0.05)).square().mean()

    def descend(self, loss: Tensor) -> None:
        self.optimizer.zero_grad()
        loss.backward()
        for network in (self.actor, self.critic):
            nn.utils.clip_grad_norm_(network.parameters(), 1.0, foreach=True)
        self.optimizer.step()


def minibatches(whole: Experience, size: int, generator: Generator) -> Iterator[Experience]:
    order = torch.from_numpy(generator.permutation(len(whole.actions)))
    for rows in order.chunk(max(1, len(order) // size)):
        yield Experience(*(column.index_select(0, rows) for column in whole))
