"""The exponential and the logarithm of a vector."""

from typing import Any

from tsad.kernels.cpu.lanes import add_to_exponent, exponent_of, maximum, minimum
from tsad.kernels.threads import compiled

LOG2_E = 1.4426950408889634
# Adding this rounds a float32 to an integer, which is left in the lowest bits.
_ROUNDER = 1.5 * 2**23


@compiled(forceinline=True)
def power_of_two(x: Any) -> Any:
    """2**x to 2e-7. Clamping saturates every gate, yet a product of two results cannot overflow."""
    x = minimum(40.0, maximum(-40.0, x))
    rounded = x + _ROUNDER
    f = x - (rounded - _ROUNDER)
    fraction = 1.0 + f * (
        0.69314698 + f * (0.24022242 + f * (0.055507337 + f * (0.0096715131 + f * 0.0013264727)))
    )
    return add_to_exponent(fraction, rounded)


@compiled(forceinline=True)
def logarithm(x: Any) -> Any:
    """Of a positive x, to 1e-7: its power of two, and the series of 2·artanh for what that leaves."""
    power = exponent_of(x * 2**0.5)
    rest = add_to_exponent(x, _ROUNDER - power)
    s = (rest - 1.0) / (rest + 1.0)
    square = s * s
    return power * (1 / LOG2_E) + s * (2.0 + square * (2 / 3 + square * (2 / 5 + square * (2 / 7))))
