"""A user's additions to Lightning's trainer."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

from tsad.errors import TsadError


class Hooks(NamedTuple):
    callbacks: Sequence[Any] = ()
    logger: Any = None
    """None keeps the run folder's own."""
    weights: Mapping[str, Mapping[str, Any]] = {}
    """Weights for networks to start from, by member. Any of another shape are passed over."""

    def check(self) -> None:
        if not self.callbacks and not self.logger:
            return
        from pytorch_lightning import Callback
        from pytorch_lightning.loggers import Logger

        callbacks = self.callbacks if isinstance(self.callbacks, Collection) else [None]
        if not all(isinstance(each, Callback) for each in callbacks):
            raise TsadError("callbacks must be a list of pytorch_lightning callbacks")
        loggers = self.logger if isinstance(self.logger, list | tuple) else [self.logger or False]
        if not all(isinstance(each, Logger | bool) for each in loggers):
            raise TsadError("logger must be a pytorch_lightning logger, or a list of them")
