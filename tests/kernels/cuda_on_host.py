"""A stand-in for CuPy that compiles a kernel's source for the CPU, and is strict where CuPy is not."""

import ctypes
import math
import subprocess
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from tsad.kernels.engine import Engine

HEADER = Path(__file__).with_suffix(".h")
TYPES = {"f": np.float32, "d": np.float64, "i": np.int32, "x": np.int64, "b": np.bool_}
STREAM = 0xBEEF
MARGIN = 4096


class HostEngine(Engine):
    """Sends CPU tensors to the CUDA back end."""

    preferred = "cuda"


class HostCupy:
    def __init__(self, folder):
        self.folder, self.launches, self.stream, self.card = folder, 0, None, None
        self.cuda = SimpleNamespace(Device=self._device, Stream=SimpleNamespace(from_external=self._stream))

    def from_dlpack(self, tensor):
        assert tensor.device.index == self.card, "not on CuPy's current card"
        return np.from_dlpack(tensor)

    @contextmanager
    def _device(self, index):
        self.card = index
        yield
        self.card = None

    @contextmanager
    def _stream(self, foreign):
        self.stream = foreign.__cuda_stream__()
        yield
        self.stream = None

    def RawKernel(self, code, name, options):
        target = self.folder / f"{name}.so"
        command = ["g++", *options, "-O1", "-shared", "-fPIC", "-include", HEADER, "-xc++", "-", "-o", target]
        subprocess.run(command, input=f"{code}\nEXPORT({name})", text=True, check=True)
        library = ctypes.CDLL(str(target))
        library.host_types.restype, library.host_launch.restype = ctypes.c_char_p, ctypes.c_bool
        return lambda grid, block, arguments: self._launch(library, grid, block, arguments)

    def _launch(self, library, grid, block, arguments):
        assert self.stream == (0, STREAM), "not on torch's current stream"
        assert 0 < math.prod(block) <= 1024
        assert all(0 < size <= most for size, most in zip(grid, (2**31 - 1, 65_535, 65_535), strict=False))
        values, copies = [], []
        for argument, kind in zip(arguments, library.host_types().decode().split(), strict=True):
            assert argument.dtype == TYPES[kind[-1]]
            assert isinstance(argument, np.ndarray) == kind.startswith("P")
            if kind.startswith("P"):
                assert argument.flags.c_contiguous
                # A stray read in the margins meets NaN, and a stray write shows afterwards.
                copy = np.pad(argument.reshape(-1).view(np.uint8), MARGIN, constant_values=255)
                copies.append((argument, copy))
                argument = np.uintp(copy.ctypes.data + MARGIN)
            values.append(np.array(argument))
        shape = (ctypes.c_uint * 6)(*(*grid, 1, 1)[:3], *(*block, 1, 1)[:3])
        pointers = (ctypes.c_void_p * len(values))(*(value.ctypes.data for value in values))
        assert library.host_launch(shape, pointers), "only some threads reached a barrier"
        for array, copy in copies:
            assert (copy[np.r_[:MARGIN, -MARGIN:0]] == 255).all(), "a write out of bounds"
            array.reshape(-1).view(np.uint8)[:] = copy[MARGIN:-MARGIN]
        self.launches += 1
