"""What a kernel makes of a model's tensors, such as a packed copy, kept for its next call."""

from collections.abc import Callable, Hashable, Sequence
from typing import TypeVar

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

T = TypeVar("T")

_kept = WeakIdKeyDictionary()


def kept(tensors: Sequence[Tensor], purpose: Hashable, make: Callable[[], T]) -> T:
    """What `make` gives, made once while these tensors live unchanged. It must not refer to the first."""
    if any(each.is_inference() for each in tensors):  # torch does not count the changes to these
        return make()
    stamp = purpose, [(id(each), each._version, each.data_ptr()) for each in tensors]
    entry = _kept.get(tensors[0])
    if entry is None or entry[0] != stamp:
        entry = stamp, make(), tensors[1:]  # whose ids no others can then take
        if tensors[0].is_cuda:  # another stream may read it next
            torch.cuda.synchronize(tensors[0].device)
        _kept[tensors[0]] = entry
    made: T = entry[1]
    return made
