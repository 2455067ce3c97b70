"""The actor and the critic, which share their weights across queues.

Each queue's inputs become an embedding. Two weighted sums of these and the present queue's own make the context. The
actor scores each queue by matching its embedding with a query made from the context. `policy/scoring.py` has the same
forward pass in numba. A network for one problem also learns an identity for each queue.
"""

import numpy as np
import torch
from torch import Tensor, nn

from setupq_agents.policy.features import (
    FIRST_WEIGHT,
    INPUTS,
    PRESENT,
    PRIOR,
    PRIOR_WEIGHT,
    PULL,
    SECOND_WEIGHT,
    WAITING,
)
from setupq_agents.policy.layers import HIDDEN
from setupq_agents.policy.scoring import CONTEXT, EMBEDDING, IDLE_HANDICAP, LAYERS, OUTPUTS
from setupq_env.arrays import Singles, Tensors

FORBIDDEN = -1e8  # the logit of an action that the guard forbids


def matrix_of(layer: nn.Module) -> Singles:
    """A row for each input, then the biases."""
    assert isinstance(layer, nn.Linear)
    return np.ascontiguousarray(torch.vstack([layer.weight.T, layer.bias]).detach().numpy())


class _Trunk(nn.Module):
    """With no queues, it has no identities, and takes any number of queues."""

    def __init__(self, n_queues: int, outputs: int) -> None:
        super().__init__()
        self.identities = nn.Parameter(0.3 * torch.randn(n_queues, HIDDEN))
        self.embed = nn.Linear(INPUTS, HIDDEN)
        self.first = nn.Linear(CONTEXT, HIDDEN)
        self.second = nn.Linear(HIDDEN, HIDDEN)
        self.last = nn.Linear(HIDDEN, outputs)
        self.refine = nn.Linear(HIDDEN, EMBEDDING)
        for layer in (self.first, self.second):
            nn.init.orthogonal_(layer.weight)
        for parameter in self.last.parameters():
            nn.init.zeros_(parameter)

    def matrices(self) -> Tensors:
        return {name: matrix_of(getattr(self, name)) for name in LAYERS}

    @torch.no_grad()
    def adopt(self, matrices: Tensors) -> None:
        """Become the network that has these layers and no identities."""
        self.identities.zero_()
        for name in LAYERS:
            matrix = torch.tensor(matrices[name])
            getattr(self, name).load_state_dict({"weight": matrix[:-1].T, "bias": matrix[-1]})

    def embeddings(self, inputs: Tensor, weight: Tensor) -> Tensor:
        bias = self.embed.bias + self.identities if len(self.identities) else self.embed.bias
        hidden = (inputs @ weight.T).add_(bias).relu_()
        return hidden[..., :EMBEDDING] + self.refine(hidden).relu()

    def head(self, inputs: Tensor, embeddings: Tensor) -> Tensor:
        weights = torch.stack([inputs[..., column] for column in (FIRST_WEIGHT, PRESENT, SECOND_WEIGHT)], dim=1)
        return self.last(self.second(self.first((weights @ embeddings).flatten(1)).relu_()).relu_())


class Actor(_Trunk):
    """Inputs to logits. Its last layer starts at zero, so at first it follows the prior."""

    def __init__(self, n_queues: int = 0) -> None:
        super().__init__(n_queues, OUTPUTS)

    def forward(self, inputs: Tensor) -> Tensor:
        embeddings = self.embeddings(inputs, self.embed.weight)
        query, trust, serve, idle = self.head(inputs, embeddings).split([EMBEDDING, 1, 1, 1], dim=1)
        switch = (embeddings * query[:, None]).sum(dim=2) + (PRIOR_WEIGHT + trust) * inputs[..., PRIOR]
        busy = (inputs[..., PRESENT] * inputs[..., WAITING]).sum(dim=1, keepdim=True)
        return torch.cat([serve, idle - IDLE_HANDICAP * busy, switch], dim=1)

    def log_probabilities(self, inputs: Tensor, allowed: Tensor) -> Tensor:
        """As [action, state]: the softmax then runs along whole rows, which is several times faster on so few."""
        return torch.where(allowed, self(inputs), FORBIDDEN).T.contiguous().log_softmax(dim=0)

    def tensors(self, n_queues: int) -> Tensors:
        """What an `Agent` needs besides its scales."""
        own = self.identities.detach().numpy().copy()
        return self.matrices() | {"identities": own if len(own) else np.zeros((n_queues, HIDDEN), np.float32)}


class Critic(_Trunk):
    """Inputs to relative values. It is blind to the prior and the pull, so a length moves only its own embedding."""

    def __init__(self, n_queues: int = 0) -> None:
        super().__init__(n_queues, 1)
        self.seen = torch.tensor([float(column not in (PRIOR, PULL)) for column in range(INPUTS)])

    def forward(self, inputs: Tensor) -> Tensor:
        return self.head(inputs, self.embeddings(inputs, self.embed.weight * self.seen))[:, 0]

    def marginal_values(self, inputs: Tensor, longer: Tensor) -> Tensor:
        """To first order, what each queue's growth adds to the value. `longer` has the inputs once all have grown."""
        with torch.no_grad():
            before, after = (self.embeddings(each, self.embed.weight * self.seen) for each in (inputs, longer))
        (slopes,) = torch.autograd.grad(self.head(inputs, before.requires_grad_()).sum(), before)
        return (slopes * (after - before.detach())).sum(dim=2)
