"""Find when something went wrong in multivariate time series, and in which channel.

`train` learns what is normal, and the `Model` that it returns scores other data. With one recording and no
history, use `detect`.

>>> import tsad
>>> normal = tsad.generate(rows=3000, faults=False).drop(columns="label")
>>> scores = tsad.train(normal, preset="fast").score(tsad.generate(rows=5000, first_row=5000))
>>> worst = scores.events.iloc[0]

The names in `__all__` are the public API. Every submodule is private and may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tsad.api.detect import detect as detect
    from tsad.api.detection import Detection as Detection
    from tsad.api.detector import Detector as Detector
    from tsad.api.evaluate import evaluate as evaluate
    from tsad.api.events import events as events
    from tsad.api.generate import generate as generate
    from tsad.api.inspect import inspect as inspect
    from tsad.api.model import Model as Model
    from tsad.api.model import load as load
    from tsad.api.report import write_report as write_report
    from tsad.api.scores import Scores as Scores
    from tsad.api.scoring import Job as Job
    from tsad.api.scoring import score as score
    from tsad.api.sensors import SensorClusters as SensorClusters
    from tsad.api.sensors import sensors as sensors
    from tsad.api.serve import serve as serve
    from tsad.api.stream import Stream as Stream
    from tsad.api.training import export as export
    from tsad.api.training import train as train
    from tsad.api.updating import calibrate as calibrate
    from tsad.api.updating import update as update
    from tsad.errors import TsadError as TsadError
    from tsad.members.member import Evidence as Evidence
    from tsad.members.member import Member as Member
    from tsad.members.registry import register_member as register_member
    from tsad.methods.dasrs import Dasrs as Dasrs
    from tsad.training.modules import CredModule as CredModule
    from tsad.training.modules import EncoderDecoderModule as EncoderDecoderModule
    from tsad.training.modules import StackedLSTMModule as StackedLSTMModule

__version__ = "1.0.0"

# Each name is loaded on first use, so that `import tsad` and `tsad --help` do not wait for torch.
_EXPORTS = {
    "api.training": ("train", "export"),
    "api.updating": ("calibrate", "update"),
    "api.model": ("Model", "load"),
    "api.scores": ("Scores",),
    "api.scoring": ("score", "Job"),
    "api.stream": ("Stream",),
    "api.serve": ("serve",),
    "api.detector": ("Detector",),
    "api.detect": ("detect",),
    "api.detection": ("Detection",),
    "api.sensors": ("sensors", "SensorClusters"),
    "api.evaluate": ("evaluate",),
    "api.events": ("events",),
    "api.report": ("write_report",),
    "api.generate": ("generate",),
    "api.inspect": ("inspect",),
    "methods.dasrs": ("Dasrs",),
    "members.registry": ("register_member",),
    "members.member": ("Member", "Evidence"),
    "training.modules": ("StackedLSTMModule", "EncoderDecoderModule", "CredModule"),
    "errors": ("TsadError",),
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'tsad' has no attribute {name!r}")
    return getattr(import_module(f"tsad.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
