"""Cutting a long recording into the shares that tasks score, and finding what each must read besides."""

from collections.abc import Iterator

from tsad.archive.naming import Input
from tsad.archive.outline import Section
from tsad.io.recording import Recording

_TASK_ROWS = 1 << 21
_TASK_FILES = 64
_PARTS_OF_A_FILE = 16
LEAST_SECTIONS = 8  # in a part, which reads two more
_TIMES_WARM_UP = 2  # a task scores at least so many times the rows that it must first warm up on


class Outlined:
    """A recording that is cut into sections."""

    def __init__(self, recording: Recording, files: list[Input], sections: list[Section]) -> None:
        self.recording, self.files, self.sections = recording, files, sections
        self.of_source: dict[int, list[Section]] = {}
        for section in sections:
            self.of_source.setdefault(section.source, []).append(section)

    def runs(self, sources: list[int], workers: int) -> Iterator[list[int]]:
        """Consecutive files are scored by one task, so that few are read again as neighbours."""
        counts = {source: sum(each.count for each in self.of_source[source]) for source in sources}
        most = min(_TASK_ROWS, sum(counts.values()) / (4 * workers) if workers > 1 else _TASK_ROWS)
        most = max(most, _TIMES_WARM_UP * sum(each.count for each in self.warm_up(self.sections[-1:])))
        run: list[int] = []
        for source in sources:
            is_full = len(run) == _TASK_FILES or sum(map(counts.__getitem__, [*run, source])) > most
            if run and (is_full or source != run[-1] + 1):
                yield run
                run = []
            run.append(source)
        if run:
            yield run

    def parts(self, source: int) -> Iterator[list[Section]]:
        """Of one file. The last parts shrink, so that workers end together."""
        sections = self.of_source[source]
        least = max(LEAST_SECTIONS, _TIMES_WARM_UP * len(self.warm_up(sections[-1:])))
        most = min(len(sections) // _PARTS_OF_A_FILE, 2 * _TASK_ROWS // len(sections[0].rows))
        while sections:
            step = max(least, min(most, len(sections) // 3))
            yield sections[:step]
            sections = sections[step:]

    def warm_up(self, sections: list[Section]) -> list[Section]:
        """The sections before these consecutive ones, on whose rows their baseline rests."""
        return self.sections[min(each.warm_up for each in sections) : sections[0].number]

    def needs(self, sections: list[Section]) -> list[Section]:
        first, last = min(each.needs[0] for each in sections), max(each.needs[1] for each in sections)
        return self.sections[first : last + 1]
