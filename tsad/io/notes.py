"""What the reader tells its user, and how it keeps from saying it a thousand times."""

import difflib
import logging
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

from tsad.errors import log

FEW_LOST_ROWS = 10
"""So many rows of readings may be skipped with a warning. More are a refusal."""
_FILES_PER_WARNING = 3

Lost = tuple[int | None, str]
"""A dropped line that may hold readings: a column and its cell there, or None and the whole line."""


class Notes:
    """The notes of one job. Files that are alike would all give the same ones."""

    def __init__(self) -> None:
        self.suggests_inputs = self.suggests_missing = True
        self._files: dict[str, set[str]] = {}

    def note(self, name: str, message: str, level: int = logging.INFO) -> None:
        """Say something about a file's layout, unless it was said of another."""
        if message not in self._files:
            self._files[message] = {name}
            log.log(level, "%s: %s", name, message)

    def report(self, name: str, topic: str, message: str, level: int = logging.WARNING) -> None:
        """Say something about a file's content: once a file, and for the first few files only."""
        files = self._files.setdefault(topic, set())
        if name not in files and len(files) < _FILES_PER_WARNING:
            files.add(name)
            last = " (not repeated for further files)" if len(files) == _FILES_PER_WARNING else ""
            log.log(level, "%s: %s%s", name, message, last)


@dataclass
class Tally:
    """What was irregular in one pass over a recording."""

    rows: int = 0
    gaps: int = 0
    longest_gap: float = 0.0
    duplicates: int = 0
    out_of_order: int = 0
    too_late: int = 0
    set_back: int = 0
    repeated_hours: int = 0
    untimed: int = 0
    skipped: int = 0
    empty: int = 0
    invalid: int = 0
    overloads: int = 0
    ragged: int = 0
    broken: int = 0
    unreadable: int = 0
    readings: int = 0
    """Rows of a long table."""
    fullest: int = 0
    """Those of its fullest tag. If its tags shared their times, the wide table would have no more."""
    examples: dict[str, str] = field(default_factory=dict)
    """The first case of each kind, by the name of its count."""
    lost: list[Lost] = field(default_factory=list)
    sentinels: Counter[float] = field(default_factory=Counter)
    states: dict[str, dict[str, str]] = field(default_factory=dict)
    """The first words that each input held, by their plain form."""

    def add(self, kind: str, count: int, example: str) -> None:
        setattr(self, kind, getattr(self, kind) + int(count))
        self.examples.setdefault(kind, example)

    def report(self, name: str, notes: Notes) -> None:
        """Tell the user of all that changed how rows were read."""
        for kind, (level, message) in _MESSAGES.items():
            if count := getattr(self, kind):
                words = {"rows": plural(count, "row"), "values": plural(count, "value")}
                notes.report(name, kind, message.format(example=self.examples.get(kind), **words), level)
        for value, count in self.sentinels.items() if notes.suggests_missing else ():
            message = f"{value:.10g} occurs {plural(count, 'time')}, far from the other values"
            notes.report(name, f"{value}", f"{message}; if it means no reading, pass --missing {value:.10g}")
        if self.gaps > max(10, self.rows / 100):
            message = f"{self.gaps:,} long gaps cut the rows into short stretches; --max-gap joins them"
            notes.report(name, "gaps", message)


_MESSAGES = {
    "unreadable": (logging.WARNING, "read text as missing in {values}, such as {example}"),
    "ragged": (logging.WARNING, "found too few or too many fields in {rows}, such as {example}"),
    "broken": (logging.WARNING, "skipped {rows} of broken JSON, such as {example}"),
    "untimed": (logging.WARNING, "left out the readings of {rows} with no time, first {example}"),
    "skipped": (logging.WARNING, "skipped {rows} of totals or remarks, such as {example}"),
    "empty": (logging.WARNING, "skipped {rows} with neither a time nor readings, first at {example}"),
    "invalid": (logging.WARNING, "read {values} marked invalid as missing; {example}"),
    "overloads": (logging.WARNING, "read {values} beyond any measurement as missing, such as {example}"),
    "out_of_order": (logging.WARNING, "put {rows} back in time order, first {example}"),
    "too_late": (logging.WARNING, "left {rows} unscored that came too late, first {example}; see --wait"),
    "set_back": (logging.WARNING, "the clock was set back at {example}, which starts a new stretch"),
    "duplicates": (logging.INFO, "kept {rows} with the same time as another, in file order"),
    "repeated_hours": (logging.INFO, "the clock goes back an hour {example}; both hours are kept, in order"),
}


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def quoted(text: object) -> str:
    """A piece of a file, made short and harmless enough for a one-line message."""
    text = str(text)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def suggestion(name: str, names: Iterable[str]) -> str:
    """The start of a remedy, if a name looks like a slip for one of `names`."""
    spellings = {each.casefold(): each for each in names}
    close = difflib.get_close_matches(name.strip().casefold(), spellings, 1, 0.7)
    return f"did you mean {quoted(spellings[close[0]])}? Otherwise " if close else ""


def listed(names: Iterable[str], most: int = 8) -> str:
    """The first few of some names, for a message."""
    shown = [quoted(name) for name in names]
    more = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more
