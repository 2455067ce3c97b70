"""Muon (Jordan et al., 2024), which fits the lessons more closely than Adam does in as many updates.

torch's own works in bfloat16, which is several times slower on a processor with no instructions for it.
"""

from collections.abc import Iterable

import torch
from torch import Tensor

_MOMENTUM = 0.95
_ADAM_SIZE = 0.2  # the root mean square of Adam's updates, so that the two can share a rate


def _orthogonalised(matrix: Tensor) -> Tensor:
    """With its singular values brought near 1, by the paper's Newton-Schulz iteration."""
    if len(matrix) > matrix.shape[1]:
        return _orthogonalised(matrix.T).T
    matrix = matrix / (matrix.norm() + 1e-7)
    for _ in range(5):
        gram = matrix @ matrix.T
        polynomial = torch.addmm(gram, gram, gram, beta=-4.775, alpha=2.0315)
        matrix = torch.addmm(matrix, polynomial, matrix, beta=3.4445)
    return matrix


class Muon:
    def __init__(self, matrices: Iterable[Tensor], decay: float) -> None:
        self._momenta = [(matrix, torch.zeros_like(matrix)) for matrix in matrices]
        self._decay = decay

    @torch.no_grad()
    def step(self, rate: float) -> None:
        """It clears the matrices' gradients, so that another optimiser then leaves them alone."""
        for matrix, momentum in self._momenta:
            assert matrix.grad is not None
            momentum.lerp_(matrix.grad, 1 - _MOMENTUM)
            update = _orthogonalised(matrix.grad.lerp(momentum, _MOMENTUM))  # Nesterov's form
            matrix.mul_(1 - rate * self._decay)
            matrix.sub_(update, alpha=rate * _ADAM_SIZE * max(matrix.shape) ** 0.5)
            matrix.grad = None
