"""The actor and the critic, which share their weights across queues, and the two as a Stable-Baselines3 policy.

Each queue's features become an embedding. The sum of these and the present queue's own make the context. The actor
scores each queue by matching its embedding with a query made from the context. `policy/forward.py` has the same
forward pass in numba.
"""

from typing import Any

import torch
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from torch import Tensor, nn

from setupq_agents.policy.features import FEATURES, PRESENT, PRIOR, PRIOR_WEIGHT, WAITING
from setupq_agents.policy.forward import EMBEDDING, HIDDEN, IDLE_HANDICAP, OUTPUTS

_FORBIDDEN = -1e8


class _Trunk(nn.Module):
    def __init__(self, n_queues: int, outputs: int) -> None:
        super().__init__()
        self.embed = nn.Linear(FEATURES, EMBEDDING)
        self.identities = nn.Parameter(0.3 * torch.randn(n_queues, EMBEDDING))
        self.first = nn.Linear(2 * EMBEDDING, HIDDEN)
        self.second = nn.Linear(HIDDEN, HIDDEN)
        self.last = nn.Linear(HIDDEN, outputs)
        for layer in (self.first, self.second):
            nn.init.orthogonal_(layer.weight)
        for parameter in self.last.parameters():
            nn.init.zeros_(parameter)
        self.share = n_queues**-0.5

    def embeddings(self, features: Tensor, weight: Tensor) -> Tensor:
        return (features @ weight.T).add_(self.identities + self.embed.bias).relu_()

    def context(self, features: Tensor, weight: Tensor, embeddings: Tensor) -> Tensor:
        # Embedding the present queue again is cheaper than picking it out and passing the gradient back.
        present = features[..., PRESENT].contiguous()
        own = features[torch.arange(len(features)), present.max(dim=1).indices]
        own = torch.addmm(present @ (self.identities + self.embed.bias), own, weight.T).relu_()
        return torch.cat([self.share * embeddings.sum(dim=1), own], dim=1)

    def head(self, context: Tensor) -> Tensor:
        return self.last(self.second(self.first(context).relu_()).relu_())


class Actor(_Trunk):
    """Features to logits. Its last layer starts at zero, so at first it follows the prior."""

    def __init__(self, n_queues: int) -> None:
        super().__init__(n_queues, OUTPUTS)

    def forward(self, features: Tensor) -> Tensor:
        embeddings = self.embeddings(features, self.embed.weight)
        outputs = self.head(self.context(features, self.embed.weight, embeddings))
        query, trust, serve, idle = outputs.split([EMBEDDING, 1, 1, 1], dim=1)
        switch = (embeddings * query[:, None]).sum(dim=2) + (PRIOR_WEIGHT + trust) * features[..., PRIOR]
        busy = (features[..., PRESENT] * features[..., WAITING]).sum(dim=1, keepdim=True)
        return torch.cat([serve, idle - IDLE_HANDICAP * busy, switch], dim=1)


class Critic(_Trunk):
    """Features to relative values. It is blind to the prior, so one queue's length moves only its own embedding."""

    def __init__(self, n_queues: int) -> None:
        super().__init__(n_queues, 1)
        self.seen = (torch.arange(FEATURES) != PRIOR).float()

    def forward(self, features: Tensor) -> Tensor:
        weight = self.embed.weight * self.seen
        return self.head(self.context(features, weight, self.embeddings(features, weight)))

    @torch.no_grad()
    def marginal_values(self, features: Tensor, longer: Tensor) -> Tensor:
        """What one more job in each queue adds to the value. `longer` has the features with one more in all."""
        weight = self.embed.weight * self.seen
        embeddings = self.embeddings(features, weight)
        context = self.context(features, weight, embeddings)
        changes = self.embeddings(longer, weight).sub_(embeddings)
        changes = torch.cat([self.share * changes, features[..., PRESENT, None] * changes], dim=2)
        return self.head(changes.add_(context[:, None]))[..., 0] - self.head(context)


class QueuePolicy(MaskableActorCriticPolicy):
    """The actor and the critic, as MaskablePPO calls them. Observations are `features.describe`'s."""

    def _build(self, lr_schedule: Any) -> None:
        assert self.observation_space.shape is not None
        n_queues = self.observation_space.shape[0]
        self.actor, self.critic = Actor(n_queues), Critic(n_queues)
        groups = [{"params": network.parameters()} for network in (self.actor, self.critic)]
        self.optimizer = torch.optim.Adam(groups, lr_schedule(1), betas=(0.9, 0.99), fused=True)

    def log_probabilities(self, features: Tensor, masks: Any) -> Tensor:
        allowed = torch.as_tensor(masks, dtype=torch.bool).reshape(len(features), -1)
        # With the actions first, the softmax runs along whole rows, which is several times faster on so few.
        return torch.where(allowed, self.actor(features), _FORBIDDEN).T.contiguous().log_softmax(dim=0)

    def forward(
        self, obs: Tensor, deterministic: bool = False, action_masks: Any = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        logs = self.log_probabilities(obs, action_masks)
        gumbel = 0.0 if deterministic else -torch.rand_like(logs).clamp_(min=1e-20).log_().neg_().log_()
        actions = (logs + gumbel).max(dim=0).indices
        return actions, self.critic(obs), logs.gather(0, actions[None])[0]

    def evaluate_actions(self, obs: Tensor, actions: Tensor, action_masks: Any = None) -> tuple[Tensor, Tensor, Tensor]:
        logs = self.log_probabilities(obs, action_masks)
        # In place of the entropy, whose gradient vanishes just where a wrong action has become certain.
        barrier = (logs * (action_masks / action_masks.sum(dim=1, keepdim=True)).T).sum(dim=0)
        return self.critic(obs), logs.gather(0, actions[None])[0], barrier

    def predict_values(self, obs: Any) -> Tensor:
        return self.critic(obs)
