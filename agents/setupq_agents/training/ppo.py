"""PPO's update (Schulman et al., 2017, https://arxiv.org/abs/1707.06347), for one problem or for many at once."""

from collections.abc import Iterator

import torch
from numpy.random import Generator
from torch import Tensor, nn

from setupq_agents.training.advantage import RolloutSamples
from setupq_agents.training.network import Actor, Critic

_CLIP_RANGE = 0.2
_MAX_GRAD_NORM = 1.0


class ActorCritic(nn.Module):
    def __init__(self, n_queues: int = 0) -> None:
        super().__init__()
        self.actor = Actor(n_queues)
        self.critic = Critic(n_queues)
        groups = [{"params": self.actor.parameters()}, {"params": self.critic.parameters()}]
        self.optimizer = torch.optim.Adam(groups, betas=(0.9, 0.99), fused=True)

    def set_learning_rates(self, actor: float, critic: float) -> None:
        actor_group, critic_group = self.optimizer.param_groups
        actor_group["lr"] = actor
        critic_group["lr"] = critic

    def actor_loss(self, batch: RolloutSamples, barrier_coef: float) -> Tensor:
        """The clipped surrogate loss, with a log barrier in place of the entropy bonus.

        The entropy's gradient vanishes once a wrong action has become certain, and the barrier's does not.
        """
        all_log_probs = self.actor.log_probs(batch.inputs, batch.action_masks)
        log_probs = all_log_probs.gather(0, batch.actions[None])[0]
        ratio = (log_probs - batch.old_log_probs).clamp(max=5).exp()
        unclipped = ratio * batch.advantages
        clipped = ratio.clamp(1 - _CLIP_RANGE, 1 + _CLIP_RANGE) * batch.advantages
        surrogate = torch.minimum(unclipped, clipped)

        uniform = batch.action_masks / batch.action_masks.sum(dim=1, keepdim=True)
        barrier = (all_log_probs * uniform.T).sum(dim=0)  # the mean log probability of the allowed actions
        return -(surrogate + barrier_coef * barrier).mean()

    def critic_loss(self, batch: RolloutSamples) -> Tensor:
        """Errors are measured against the noise of their rollout, so that each problem in a batch counts alike."""
        errors = self.critic(batch.inputs) - batch.returns
        return (errors / batch.advantage_stds.clamp(min=0.05)).square().mean()

    def gradient_step(self, loss: Tensor) -> None:
        self.optimizer.zero_grad()
        loss.backward()
        for network in (self.actor, self.critic):
            nn.utils.clip_grad_norm_(network.parameters(), _MAX_GRAD_NORM, foreach=True)
        self.optimizer.step()


def minibatches(samples: RolloutSamples, batch_size: int, generator: Generator) -> Iterator[RolloutSamples]:
    order = torch.from_numpy(generator.permutation(len(samples.actions)))
    for rows in order.chunk(max(1, len(order) // batch_size)):
        yield RolloutSamples(*(column.index_select(0, rows) for column in samples))
