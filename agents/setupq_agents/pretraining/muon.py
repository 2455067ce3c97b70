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
        matrix = torch.addmm(matrix, torch.addmm(gram, gram, gram, beta=-4.775, alpha=2.0315), matrix, beta=3.4445)
    return matrix


class Muon:
    def __init__(self, matrices: Iterable[Tensor], decay: float) -> None:
        self._momenta, self._decay = [(matrix, torch.zeros_like(matrix)) for matrix in matrices], decay

    @torch.no_grad()
    def step(self, rate: float) -> None:
        """It takes the matrices' gradients, so that another optimiser then leaves them alone."""
        for matrix, momentum in self._momenta:
            assert matrix.grad is not None
            update = _orthogonalised(matrix.grad.lerp(momentum.lerp_(matrix.grad, 1 - _MOMENTUM), _MOMENTUM))
            matrix.mul_(1 - rate * self._decay).sub_(update, alpha=rate * _ADAM_SIZE * max(matrix.shape) ** 0.5)
            matrix.grad = None
