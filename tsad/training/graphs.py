"""A training step's many small operations as one launch: a CUDA graph."""

import gc
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

_PLAIN_CALLS = 2  # in which the libraries set themselves up, which cannot be captured


class Replayed:
    """Calls a function whose first argument is a tensor on a card, by replaying what it launched once.

    So the function must take the same steps each time, on the same shapes, and never wait for the card.
    Other tensors that it reads must change only in place. Numbers among its arguments reach it as tensors,
    and each call overwrites the results of the last.
    """

    def __init__(self, function: Callable[..., Sequence[Tensor]]) -> None:
        self._function, self._calls = function, 0

    def __call__(self, *arguments: Any) -> Sequence[Tensor]:
        self._calls += 1
        if self._calls <= _PLAIN_CALLS:
            return self._function(*arguments)
        if self._calls == _PLAIN_CALLS + 1:
            self._capture(arguments)
        for place, value in zip(self._places, arguments, strict=True):
            (place.copy_ if isinstance(value, Tensor) else place.fill_)(value)
        self._graph.replay()
        return self._results

    def _capture(self, arguments: Sequence[Any]) -> None:
        gc.collect()  # freeing an earlier graph in the middle of a capture would spoil it
        first, self._graph = arguments[0], torch.cuda.CUDAGraph()
        self._places = [
            each.clone() if isinstance(each, Tensor) else first.new_zeros(()) for each in arguments
        ]
        stream = torch.cuda.Stream(first.device)  # torch's own is on whichever card it first met
        with torch.cuda.graph(self._graph, stream=stream, capture_error_mode="thread_local"):
            self._results = self._function(*self._places)
