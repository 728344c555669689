"""Pretend NVIDIA cards for a CPU build of torch.

Tensors stay real CPU tensors, so data-dependent code, autograd and Lightning all work. A storage is
tagged with a card. A TorchFunctionMode makes `.device` say cuda:N, applies CUDA's rules (no mixed devices,
no `.numpy()`, DLPack from the current card only), and counts the copies and the syncs, which are the calls
at which the host waits for the card. A thread that picks a stream of its own joins the machine, and may
read what another stream made only once the host has waited for that. It does not model cuDNN, CUDA autocast
or spawned processes.

    with pretend_cards(2) as cards:
        model.score(frame, device="cuda:1", backend="torch")
    assert cards.syncs <= 3, cards.sites
"""

import sys
import threading
from collections import Counter
from contextlib import ExitStack, contextmanager, nullcontext
from pathlib import Path
from unittest import mock

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import tsad

_PACKAGE = Path(tsad.__file__).parent
_READ_VALUES = {"item", "tolist", "equal", "allclose", "__bool__", "__int__", "__float__", "__index__"}
_SIZED_BY_VALUES = {"nonzero", "argwhere", "masked_select", "unique", "unique_consecutive", "bincount"}
_CHECK_SUCCESS = {"linalg_cholesky", "linalg_solve", "linalg_inv", "linalg_eigh", "linalg_svd"}
_SYNCS = _READ_VALUES | _SIZED_BY_VALUES | _CHECK_SUCCESS
_MAY_MIX = {"_has_compatible_shallow_copy_type", "__set__", "expand_as", "view_as"}


class _Stream(threading.local):
    def __init__(self):
        self.waits = [0]
        """How often the host has waited for this thread's stream."""


_stream = _Stream()


def card_of(tensor):
    """The number of the card that holds a tensor, or None for the host."""
    with torch._C.DisableTorchFunction():
        return None if tensor.is_meta else getattr(tensor.untyped_storage(), "card", None)


def _tensors(tree):
    return [each for each in tree_leaves(tree) if isinstance(each, Tensor)]


def _tag(result, card):
    with torch._C.DisableTorchFunction():
        for tensor in _tensors(tuple(result) if isinstance(result, tuple) else result):
            storage = tensor.untyped_storage()
            storage.card, storage.made = card, getattr(storage, "made", (_stream.waits, _stream.waits[0]))
    return result


def _check_ready(name, tensors):
    with torch._C.DisableTorchFunction():
        made = [each.untyped_storage().made for each in tensors if card_of(each) is not None]
    if any(waits is not _stream.waits and waits[0] == then for waits, then in made):
        raise RuntimeError(f"{name} reads a tensor that another stream may still be writing")


class Cards(TorchFunctionMode):
    """The rules and the counts. A copy that is not `non_blocking` is a sync as well."""

    def __init__(self):
        super().__init__()
        self.current = 0
        self.sites = Counter()
        """How often each (kind, "file:line" in the package) was met."""

    uploads = property(lambda self: self._count("upload"))
    downloads = property(lambda self: self._count("download"))
    syncs = property(lambda self: self._count("sync"))

    def reset(self):
        self.sites.clear()

    def index(self, device):
        device = torch.device("cuda", device) if isinstance(device, int) else torch.device(device)
        return None if device.type != "cuda" else self.current if device.index is None else device.index

    def switch(self, index):
        """Make a card current, and return the one that was. As in torch, -1 changes nothing."""
        if index < 0:
            return -1
        before, self.current = self.current, index
        return before

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(func, "__name__", "")
        if name == "__get__":
            return self._attribute(func, *args)
        if name in ("_parse_to", "device"):
            return func(*args, **kwargs)
        if name == "get_device":
            return -1 if card_of(args[0]) is None else card_of(args[0])
        if name == "pin_memory":
            return args[0].clone()
        if name in ("to", "cpu", "cuda"):
            return self._moved(name, *args, **kwargs)
        if name == "copy_":
            self._note_copy(card_of(args[1]), card_of(args[0]), kwargs.get("non_blocking", any(args[2:])))
            return func(*args, **kwargs)
        if kwargs.get("device") is not None and torch.device(kwargs["device"]).type != "meta":
            target, made = self.index(kwargs["device"]), func(*args, **kwargs | {"device": "cpu"})
            return self._copy(made, target) if name in ("as_tensor", "tensor") else _tag(made, target)

        tensors = _tensors((args, kwargs))
        cards = {card_of(each) for each in tensors} - {None}
        if not cards or name in _MAY_MIX:
            return func(*args, **kwargs)
        if name == "__setitem__" and isinstance(args[2], Tensor) and not _tensors(args[1]):
            self._note_copy(card_of(args[2]), card_of(args[0]))
            return func(*args)
        if name in ("__getitem__", "__setitem__"):
            self._check_index(*args[:2])
            tensors = _tensors((args[0], args[2:]))
        if len(cards) > 1 or any(card_of(each) is None and each.dim() for each in tensors):
            raise RuntimeError(f"Expected all tensors to be on the same device, in {name}")
        self._check_call(name, args, kwargs)
        _check_ready(name, tensors)
        return _tag(func(*args, **kwargs), cards.pop())

    def _attribute(self, getter, tensor):
        name, card = getattr(getter.__self__, "__name__", ""), card_of(tensor)
        if card is not None and name in ("device", "is_cuda", "is_cpu"):
            return {"device": torch.device("cuda", card), "is_cuda": True, "is_cpu": False}[name]
        return _tag(getter(tensor), card) if name == "grad" else getter(tensor)

    def _moved(self, name, tensor, *args, copy=False, **kwargs):
        if name == "cpu":
            return self._copy(tensor, None)
        if name == "cuda":
            return self._copy(tensor, self.index(args[0] if args else "cuda"))
        if args and isinstance(args[0], Tensor):
            return self._copy(tensor, card_of(args[0]), args[0].dtype)
        device, dtype, non_blocking, _ = torch._C._nn._parse_to(*args, **kwargs)
        target = card_of(tensor) if device is None else self.index(device)
        return self._copy(tensor, target, dtype, non_blocking, copy)

    def _copy(self, tensor, target, dtype=None, non_blocking=False, copy=False):
        source = card_of(tensor)
        moved = _tag(tensor.to(dtype or tensor.dtype, copy=copy or source != target), target)
        self._note_copy(source, target, non_blocking)
        return moved

    def _check_index(self, tensor, index):
        if card_of(tensor) is None:
            raise RuntimeError("indices should be either on cpu or on the same device as the indexed tensor")
        for part in index if isinstance(index, tuple) else (index,):
            if isinstance(part, Tensor) and card_of(part) is not None:
                if part.dtype == torch.bool or not part.dim():
                    self._note("sync")
            elif isinstance(part, list) or getattr(part, "ndim", 0):
                self._note_copy(None, card_of(tensor))

    def _check_call(self, name, args, kwargs):
        if name in ("numpy", "__array__"):
            raise TypeError("can't convert cuda device type tensor to numpy. Use Tensor.cpu()")
        if name == "__dlpack__" and card_of(args[0]) != self.current:
            raise BufferError("Can't export tensors on a different CUDA device index")
        if kwargs.get("generator") is not None:
            raise RuntimeError("Expected a 'cuda' device type for generator but found 'cpu'")
        finds_places = name == "where" and len(args) + len(kwargs) == 1
        repeats = name == "repeat_interleave" and isinstance(args[:2][-1], Tensor)
        if name in _SYNCS or finds_places or (repeats and "output_size" not in kwargs):
            self._note("sync")

    def _note_copy(self, source, target, non_blocking=False):
        if source != target:
            self._note("download" if target is None else "upload" if source is None else "card to card")
            if not non_blocking:
                self._note("sync")

    def _note(self, kind):
        _stream.waits[0] += kind == "sync"
        frame = sys._getframe()
        while frame.f_back and not frame.f_code.co_filename.startswith(str(_PACKAGE)):
            frame = frame.f_back
        self.sites[kind, f"{frame.f_code.co_filename.removeprefix(f'{_PACKAGE}/')}:{frame.f_lineno}"] += 1

    def _count(self, kind):
        return sum(count for (noted, _), count in self.sites.items() if noted == kind)


class Graph(TorchDispatchMode):
    """As a CUDA graph, it runs again the operations that it saw, with the same tensors and numbers."""

    def __init__(self):
        super().__init__()
        self.steps = []

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        waits = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape} & {*operation.tags}
        is_plain_index = "index.Tensor" in str(operation) and all(
            each.dtype != torch.bool for each in _tensors(args[1])
        )
        assert is_plain_index or not (waits or "linalg" in str(operation)), f"{operation} waits in a capture"
        is_in_place = operation._schema.is_mutable  # a capture runs nothing
        results = args[0] if is_in_place else operation(*args, **kwargs or {})
        if not operation.is_view:
            self.steps.append((operation, args, kwargs or {}, [] if is_in_place else _tensors(results)))
        return results

    def replay(self):
        with torch._C.DisableTorchFunction(), torch.no_grad():
            for operation, args, kwargs, places in self.steps:
                for place, result in zip(places, _tensors(operation(*args, **kwargs)), strict=False):
                    place.data.copy_(result)


@contextmanager
def pretend_cards(count=1):
    """A machine with that many cards, of which card 0 is current."""
    cards = Cards()
    stand_ins = {
        "is_available": lambda: True,
        "device_count": lambda: count,
        "current_device": lambda: cards.current,
        "set_device": lambda device: cards.switch(cards.index(device)),
        "_exchange_device": cards.switch,
        "_maybe_exchange_device": cards.switch,
        "get_device_capability": lambda device=None: (7, 5),
        "is_current_stream_capturing": lambda: False,
        "get_rng_state_all": list,
        "set_rng_state_all": lambda states: None,
        "synchronize": lambda device=None: cards._note("sync"),
        "empty_cache": lambda: None,
        "stream": lambda stream: nullcontext(),
        "Stream": lambda device: device,
        "CUDAGraph": Graph,
        "graph": lambda graph, **_: graph,
        "set_stream": lambda stream: cards.__enter__(),
    }
    with ExitStack() as stack:
        for name, function in stand_ins.items():
            stack.enter_context(mock.patch.object(torch.cuda, name, function))
        stack.enter_context(mock.patch("torch.backends.cudnn.is_acceptable", return_value=False))
        yield stack.enter_context(cards)
