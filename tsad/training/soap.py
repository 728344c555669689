"""SOAP (Vyas et al. 2024): Adam, run in the basis in which a weight matrix's gradients are uncorrelated.

A channel's columns are often all but collinear, and its errors a thousandth of its range. Adam then crawls,
and leaves whole operating regimes unlearnt. The matrices are so small that rotating them costs little.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from tsad.training.graphs import Replayed

_STEPS_A_BASIS = 20


class Soap(torch.optim.Optimizer):
    """For parameters of the shape (matrices, outputs, inputs). Each matrix has a basis of its own."""

    def __init__(
        self,
        parameters: Iterable[Tensor],
        learning_rate: float,
        weight_decay: float,
        *,
        replays: bool = False,
    ) -> None:
        settings = {"lr": learning_rate, "betas": (0.9, 0.95), "weight_decay": weight_decay}
        super().__init__(parameters, settings)
        self._usual_directions = Replayed(self._directions) if replays else self._directions

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss, (group,) = closure() if closure else None, self.param_groups
        (momentum, memory), gradients = group["betas"], [each.grad for each in group["params"]]
        for weights in group["params"]:
            state = self.state[weights] = self.state[weights] or _first_state(weights)
            state["count"] = count = state["count"] + 1
        with torch.no_grad():
            # The hidden layers have no gradient in the first step, since the last layer starts at zero.
            if count == 1 or count % _STEPS_A_BASIS == 2:
                directions = self._directions(*gradients, momentum, renews=True)
            else:
                directions = self._usual_directions(*gradients, momentum)
            for weights, direction in zip(group["params"], directions, strict=True):
                change = direction.mul_((1 - memory**count) ** 0.5 / (1 - momentum**count))
                weights.mul_(1 - group["lr"] * group["weight_decay"]).sub_(change, alpha=group["lr"])
        return loss

    def _directions(self, *arguments: Any, renews: bool = False) -> Sequence[Tensor]:
        """From each parameter's gradient, and last the momentum."""
        (*gradients, momentum), (group,) = arguments, self.param_groups
        return [
            _direction(gradient, self.state[weights], momentum, group["betas"][1], renews)
            for weights, gradient in zip(group["params"], gradients, strict=True)
        ]


def _first_state(weights: Tensor) -> dict[str, Any]:
    zeros = torch.zeros_like(weights)
    rows, columns = zeros @ zeros.mT, zeros.mT @ zeros
    moments = {"mean": zeros, "square": zeros.clone(), "rows": rows, "columns": columns}
    return {"count": 0, "left": rows.mT.clone(), "right": columns.mT.clone(), **moments}


def _direction(
    gradient: Tensor, state: dict[str, Any], momentum: float | Tensor, memory: float, renews: bool
) -> Tensor:
    state["rows"].baddbmm_(gradient, gradient.mT, beta=memory)
    state["columns"].baddbmm_(gradient.mT, gradient, beta=memory)
    if renews:
        _renew_basis(state)
    left, right = state["left"], state["right"]
    state["mean"].lerp_(gradient, 1 - momentum)
    state["square"].lerp_((left.mT @ gradient @ right).square_(), 1 - memory)
    rotated = (left.mT @ state["mean"] @ right).div_(state["square"].sqrt().add_(1e-8))
    direction: Tensor = left @ rotated @ right.mT
    return direction


def _renew_basis(state: dict[str, Any]) -> None:
    """The second moments move into the new basis as if they were independent."""
    left, right = (
        torch.linalg.eigh(state[side].nan_to_num(0, 0, 0).double()).eigenvectors.float()
        for side in ("rows", "columns")
    )
    moved = (left.mT @ state["left"]).square() @ state["square"] @ (state["right"].mT @ right).square()
    for name, renewed in ("square", moved), ("left", left), ("right", right):
        state[name].copy_(renewed)
