"""How tsad speaks to its user: one exception, one logger, and the wording of what both say."""

from tsad.errors.exceptions import TsadError, WriteError, out_of_room, writing
from tsad.errors.logger import log, muted, resumable
from tsad.errors.wording import on_command_line, printable

__all__ = [
    "TsadError",
    "WriteError",
    "log",
    "muted",
    "on_command_line",
    "out_of_room",
    "printable",
    "resumable",
    "writing",
]
