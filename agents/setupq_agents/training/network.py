"""The actor and the critic, which share their weights across queues.

Each queue's inputs become an embedding. Two weighted means of these and the present queue's own make the context. The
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
    SECOND_WEIGHT,
    SHARED_INPUTS,
    WAITING,
)
from setupq_agents.policy.layers import HIDDEN
from setupq_agents.policy.scoring import CONTEXT, EMBEDDING, IDLE_HANDICAP, LAYERS, OUTPUTS
from setupq_env.arrays import Singles, Tensors

MASKED_LOGIT = -1e8  # the logit of an action that the guard forbids


def matrix_of(layer: nn.Module) -> Singles:
    """A row for each input, then the biases."""
    assert isinstance(layer, nn.Linear)
    return np.ascontiguousarray(torch.vstack([layer.weight.T, layer.bias]).detach().numpy())


class _Trunk(nn.Module):
    """The layers of an actor or a critic. With `n_queues=0` it has no identities, and takes any number of queues."""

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
    def load_matrices(self, matrices: Tensors) -> None:
        """Take these layers, as `matrices` gives them, and set the identities to zero."""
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
        context = (weights @ embeddings).flatten(1)
        hidden = self.first(context).relu_()
        hidden = self.second(hidden).relu_()
        return self.last(hidden)


class Actor(_Trunk):
    """It gives each action's logit. Its last layer starts at zero, so at first it follows the prior."""

    def __init__(self, n_queues: int = 0) -> None:
        super().__init__(n_queues, OUTPUTS)

    def forward(self, inputs: Tensor) -> Tensor:
        embeddings = self.embeddings(inputs, self.embed.weight)
        query, trust, serve, idle = self.head(inputs, embeddings).split([EMBEDDING, 1, 1, 1], dim=1)
        switch = (embeddings * query[:, None]).sum(dim=2) + (PRIOR_WEIGHT + trust) * inputs[..., PRIOR]
        busy = (inputs[..., PRESENT] * inputs[..., WAITING]).sum(dim=1, keepdim=True)
        return torch.cat([serve, idle - IDLE_HANDICAP * busy, switch], dim=1)

    def log_probs(self, inputs: Tensor, action_masks: Tensor) -> Tensor:
        """Indexed [action, state]. With so few actions, torch's softmax is several times faster that way round."""
        logits = torch.where(action_masks, self(inputs), MASKED_LOGIT)
        return logits.T.contiguous().log_softmax(dim=0)

    def tensors(self, n_queues: int) -> Tensors:
        """What an `Agent` needs besides its scales."""
        own = self.identities.detach().numpy().copy()
        return self.matrices() | {"identities": own if len(own) else np.zeros((n_queues, HIDDEN), np.float32)}


class Critic(_Trunk):
    """It gives a state's relative value.

    It is not shown the inputs that depend on other queues, so a queue's length moves only its own embedding.
    """

    def __init__(self, n_queues: int = 0) -> None:
        super().__init__(n_queues, 1)
        self.input_mask = torch.tensor([float(column not in SHARED_INPUTS) for column in range(INPUTS)])

    def forward(self, inputs: Tensor) -> Tensor:
        embeddings = self.embeddings(inputs, self.embed.weight * self.input_mask)
        return self.head(inputs, embeddings)[:, 0]

    def marginal_values(self, inputs: Tensor, longer: Tensor) -> Tensor:
        """To first order, what each queue's growth adds to the value. `longer` has the inputs once all have grown."""
        with torch.no_grad():
            weight = self.embed.weight * self.input_mask
            before = self.embeddings(inputs, weight)
            after = self.embeddings(longer, weight)
        values = self.head(inputs, before.requires_grad_())
        (slopes,) = torch.autograd.grad(values.sum(), before)
        return (slopes * (after - before.detach())).sum(dim=2)
