"""SOAP (Vyas et al. 2024): Adam, run in the basis in which a weight matrix's gradients are uncorrelated.

A channel's columns are often all but collinear, and its errors a thousandth of its range. Adam then crawls,
and leaves whole operating regimes unlearnt. The matrices are so small that rotating them costs little.
"""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

_STEPS_A_BASIS = 20


class Soap(torch.optim.Optimizer):
    """For parameters of the shape (matrices, outputs, inputs). Each matrix has a basis of its own."""

    def __init__(self, parameters: Iterable[Tensor], learning_rate: float, weight_decay: float) -> None:
        settings = {"lr": learning_rate, "betas": (0.9, 0.95), "weight_decay": weight_decay}
        super().__init__(parameters, settings)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = closure() if closure else None
        with torch.no_grad():
            for group in self.param_groups:
                for weights in group["params"]:
                    with torch.autocast(weights.device.type, enabled=False):
                        change = _direction(weights.grad, self.state[weights], *group["betas"])
                    weights.mul_(1 - group["lr"] * group["weight_decay"]).sub_(change, alpha=group["lr"])
        return loss


def _direction(gradient: Tensor, state: dict[str, Any], momentum: float, memory: float) -> Tensor:
    if not state:
        zeros = torch.zeros_like(gradient)
        state.update(
            count=0, mean=zeros, square=zeros.clone(), rows=zeros @ zeros.mT, columns=zeros.mT @ zeros
        )
    state["count"] = count = state["count"] + 1
    state["rows"].baddbmm_(gradient, gradient.mT, beta=memory)
    state["columns"].baddbmm_(gradient.mT, gradient, beta=memory)
    # The hidden layers have no gradient in the first step, since the last layer starts at zero.
    if count == 1 or count % _STEPS_A_BASIS == 2:
        _renew_basis(state)
    left, right = state["left"], state["right"]
    state["mean"].lerp_(gradient, 1 - momentum)
    state["square"].lerp_((left.mT @ gradient @ right).square_(), 1 - memory)
    rotated = (left.mT @ state["mean"] @ right).div_(state["square"].sqrt().add_(1e-8))
    direction: Tensor = left @ rotated @ right.mT
    return direction.mul_((1 - memory**count) ** 0.5 / (1 - momentum**count))


def _renew_basis(state: dict[str, Any]) -> None:
    """The second moments move into the new basis as if they were independent."""
    left, right = (
        torch.linalg.eigh(state[side].nan_to_num(0, 0, 0).double()).eigenvectors.float()
        for side in ("rows", "columns")
    )
    if "left" in state:
        state["square"] = (
            (left.mT @ state["left"]).square() @ state["square"] @ (state["right"].mT @ right).square()
        )
    state.update(left=left, right=right)
