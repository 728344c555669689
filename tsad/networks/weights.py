"""A module's weights, as the LSTM kernel takes them."""

from torch import nn

from tsad.kernels.lstm import Head, Layer


def layers_of(module: nn.LSTM) -> list[Layer]:
    return [
        Layer(
            getattr(module, f"weight_ih_l{index}"),
            getattr(module, f"weight_hh_l{index}"),
            getattr(module, f"bias_ih_l{index}") + getattr(module, f"bias_hh_l{index}"),
        )
        for index in range(module.num_layers)
    ]


def head_of(module: nn.Linear) -> Head:
    return Head(module.weight, module.bias)
