"""Private: the `tsad` command, a thin layer over the Python API.

Command modules import the API inside their functions, so that `--help` stays quick.
"""

import logging
import os
import sys
import tempfile

import typer

import tsad
from tsad.cli import data, demo, doctor, methods, results, scoring, training
from tsad.cli.parameters import switch, takes
from tsad.cli.signals import exiting_on_signals
from tsad.cli.terminal import guarded_stdout
from tsad.errors import TsadError, log, on_command_line, out_of_room, printable

_COMMANDS = (
    demo.demo,
    *(training.train, training.export, training.calibrate, training.update),
    *(scoring.score, scoring.stream, scoring.serve),
    *(data.inspect, data.generate),
    *(methods.detect, methods.sensors),
    *(results.events, results.evaluate, results.report),
    doctor.doctor,
)


class _Notes(logging.Handler):
    """Prints to whatever stderr is at the moment, which a progress bar may have taken over."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        print(prefix + record.getMessage(), file=sys.stderr)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"tsad {tsad.__version__}")
        raise typer.Exit


@takes(switch("--version", "Show the version.", callback=_show_version, is_eager=True))
def _root(**_: bool) -> None:
    """Find when something went wrong in multivariate time series, and in which channel."""


def _application() -> typer.Typer:
    app = typer.Typer(
        callback=_root,
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    for command in _COMMANDS:
        app.command()(command)
    return app


def _described(error: TsadError | OSError) -> str:
    if isinstance(error, TsadError):
        return str(error)
    if out_of_room(error) and error.filename is None:  # every write but a spool's names its file
        return f"cannot write in {tempfile.gettempdir()} ({error.strerror}); free some space, or set TMPDIR"
    return str(error) if error.filename is None else f"{error.filename}: {error.strerror}"


@on_command_line()
def main(arguments: list[str] | None = None) -> None:
    """Run one command and exit.

    The status is 0 on success, 1 if part of a job failed, 2 on a user's mistake, 130 after Ctrl-C and 143
    after SIGTERM.
    """
    os.environ.setdefault("MIMALLOC_ALLOW_THP", "0")  # huge pages cost Arrow 35 MB, and gain it no time
    os.environ.setdefault("MALLOC_ARENA_MAX", "1")  # see kernels/allocator.py
    notes, level = _Notes(), log.level
    log.addHandler(notes)
    log.setLevel(logging.INFO)
    try:
        with exiting_on_signals(), guarded_stdout():
            _application()(arguments, prog_name="tsad")
    except BrokenPipeError:
        sys.exit(1)
    except (TsadError, OSError) as error:
        print("error: " + printable(" ".join(_described(error).splitlines())), file=sys.stderr)
        sys.exit(2)
    finally:
        log.removeHandler(notes)
        log.setLevel(level)
