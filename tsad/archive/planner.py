"""Deciding which tasks are left to do in a job, and taking in what they bring."""

import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from tsad.archive.cutting import LEAST_SECTIONS, Outlined
from tsad.archive.manifest import Manifest
from tsad.archive.messages import Setup, TaskOutcome
from tsad.archive.naming import Input, digest
from tsad.archive.outline import Misread, Section
from tsad.archive.small_files import SmallFiles, gathered
from tsad.archive.snapshot import Snapshot, Stamp, as_listed
from tsad.archive.tasks import Draft, JoinTask, Outline, OutlineTask, ScoreTask
from tsad.archive.worker_context import Task
from tsad.errors import TsadError, log
from tsad.io.recording import Recording
from tsad.model.findings import Findings

_KEYS = 1
"""A part of every key. A new value would make all jobs score their finished files again."""
SPLIT_BYTES = 2 << 20
"""A smaller file is never shared out among workers."""
SECTION_ROWS = 1 << 15


@dataclass
class FileStatus:
    """What became of one input."""

    findings: Findings | None = None
    skipped: bool = False
    error: Exception | None = None


class Planner:
    def __init__(
        self, inputs: list[Input], setup: Setup, manifest: Manifest, *, workers: int, remote: bool
    ) -> None:
        """`remote` workers have their own working folders, and so are sent absolute paths."""
        self.statuses: dict[Input, FileStatus] = {}
        self._inputs, self._manifest, self._options = inputs, manifest, setup.options
        self._workers, self._remote = workers, remote
        asked = [*["details"] * setup.details, *setup.repairs.rows]
        self._job = digest(_KEYS, setup.digest, setup.options, setup.backend, *asked)
        self._size = sum(file.size for file in inputs)
        self._keys: dict[Input, str] = {}
        self._recording_keys: dict[Input, str] = {}
        self._needed: dict[Input, list[Input]] = {}
        self._pending: dict[int, tuple[list[Input], Callable[[Any], list[Task]], Task | None]] = {}
        self._said: set[str] = set()
        self._snapshots: dict[Input, Snapshot | None] = {}

    def tasks(self) -> list[Task]:
        """The first tasks of all that is not finished, the largest first so that workers end together."""
        tasks: list[Task] = []
        for files in sorted(self._recordings(), key=self._precedence):
            key = digest(self._job, sorted(file.identity for file in files))
            self._recording_keys |= dict.fromkeys(files, key)
            records = [self._manifest.find(file) for file in files]
            if all(record and record.recording == key for record in records):
                for file, record in zip(files, filter(None, records), strict=True):
                    self.statuses[file] = FileStatus(record.findings, skipped=True)
                    self._manifest.drop_journals(file)  # a crash may have come just before that
                continue
            if self._options.continuous or self._is_shared_out(files[0]):
                outline = OutlineTask({self.path(file.path): file.name for file in files}, SECTION_ROWS)
                tasks.append(self._expect(outline, files, partial(self._outlined, files)))
            else:
                tasks.append(self.whole(files[0], self.path(files[0].path)))
        return self._watched(gathered(tasks, self._workers, self._publish_small))

    def finished(self, task: Task, outcome: TaskOutcome) -> list[Task]:
        """Take in a task's outcome, and return the tasks that follow from it."""
        for level, note in outcome.notes:
            if note not in self._said:
                self._said.add(note)
                log.log(level, note)
        if isinstance(task, SmallFiles):
            return self._left_over(task, outcome)
        files, then, second_try = self._pending.pop(id(task))
        if isinstance(outcome.error, Misread) and second_try is not None:
            return [self._expect(second_try, files, then)]
        try:
            if outcome.error is None:
                return then(outcome.value)
        except OSError as error:
            outcome.error = error
        for file in files:
            self._fail(file, outcome.error)
        return []

    def whole(self, file: Input, recording: Recording | Path) -> Task:
        """The task that scores a file on its own."""
        self._keys[file] = key = self._recording_keys[file]
        journal, drafts = self.path(self._manifest.journals(file) / key), {0: self._draft(file)}
        task = ScoreTask(recording, [file.name], [], journal, drafts, file.size, self._listed([file]))
        return self._expect(task, [file], partial(self._publish, [file], drafts))

    def path(self, path: Path) -> Path:
        return path.absolute() if self._remote else path

    def _left_over(self, small: SmallFiles, outcome: TaskOutcome) -> list[Task]:
        """Publish the files that were scored together. The others are tried alone, to say what is wrong.

        An error in a shared pass names no file, so after one those that are left go on in two halves.
        """
        for number, findings in (outcome.value or {}).items():
            self._publish_small(small.tasks[number], findings)
        left = [task for task in small.tasks if id(task) in self._pending]
        if outcome.error is None or (half := len(left) // 2) < 2:
            return self._watched([*left])
        return [replace(small, tasks=left[:half]), replace(small, tasks=left[half:])]

    def _publish_small(self, task: ScoreTask, findings: Findings) -> None:
        """With one worker, the task's writing thread calls this, while nothing else uses the planner."""
        _, publish, _ = self._pending[id(task)]
        publish({0: findings})
        del self._pending[id(task)]

    def _watched(self, tasks: list[Task]) -> list[Task]:
        """Take snapshots of the tasks' files. `SmallFiles` needs none: it leaves out any that changed."""
        for task in tasks:
            if not isinstance(task, SmallFiles):
                self._snapshots |= {file: Snapshot.of(file.path) for file in self._pending[id(task)][0]}
        return tasks

    def _recordings(self) -> list[list[Input]]:
        if not self._options.continuous:
            return [[file] for file in self._inputs]
        by_folder: dict[str, list[Input]] = {}
        for file in self._inputs:
            folder = Path(os.path.abspath(file.path)).parent.name  # noqa: PTH100 (links stay links)
            by_folder.setdefault(folder if self._options.series == "folder" else "", []).append(file)
        return list(by_folder.values())

    def _precedence(self, files: list[Input]) -> int:
        return -sum(file.size for file in files) if self._workers > 1 else 0

    def _is_shared_out(self, file: Input) -> bool:
        """Whether a file would keep one worker busy while the others idle, or was begun in parts."""
        is_large = file.size > max(SPLIT_BYTES, self._size / (4 * self._workers))
        return (self._workers > 1 and is_large) or self._manifest.was_begun_in_parts(file)

    def _outlined(self, given: list[Input], outline: Outline) -> list[Task]:
        by_path = {self.path(file.path): file for file in given}
        for path, error in outline.bad.items():
            self._fail(by_path[path], error)
        if outline.bad:  # the others are scored around a hole, which may not be there next time
            self._recording_keys |= dict.fromkeys(given, "")
        if outline.recording is None:
            return []
        files = [by_path[path] for path in outline.recording.paths]
        if not outline.sections:
            return [self.whole(files[0], outline.recording)]
        whole = Outlined(outline.recording, files, outline.sections)
        tasks: list[Task] = []
        unsplit = []
        for source in self._unfinished(whole):
            if len(whole.of_source[source]) > LEAST_SECTIONS and self._is_shared_out(files[source]):
                tasks += self._in_parts(whole, source)
            else:
                unsplit.append(source)
        return tasks + [self._together(whole, sources) for sources in whole.runs(unsplit, self._workers)]

    def _unfinished(self, whole: Outlined) -> Iterator[int]:
        """The files whose results are missing, or rest on rows or offsets that have changed."""
        for source, file in enumerate(whole.files):
            self._keys[file] = self._recording_keys[file]
            if self._options.continuous:
                own = [*whole.warm_up(whole.of_source[source]), *whole.of_source[source]]
                self._needed[file] = [whole.files[each.source] for each in whole.needs(own)]
                needed = dict.fromkeys(each.identity for each in self._needed[file])
                starts = [sorted((series, *at[1:]) for series, at in each.starts.items()) for each in own]
                checksums = [each.checksum % 2**64 for each in own]
                self._keys[file] = digest(self._job, file.identity, list(needed), starts, checksums)
            record = self._manifest.find(file)
            if record and record.key == self._keys[file]:
                self._manifest.confirm(record, recording=self._recording_keys[file])
                self.statuses[file] = FileStatus(record.findings, skipped=True)
            else:
                yield source

    def _together(self, whole: Outlined, sources: list[int]) -> Task:
        files = [whole.files[source] for source in sources]
        sections = [section for source in sources for section in whole.of_source[source]]
        drafts = {source: self._draft(whole.files[source]) for source in sources}
        journal = self._manifest.journals(files[0]) / digest([self._keys[file] for file in files], sources)
        size = sum(file.size for file in files)
        then = partial(self._publish, whole.files, drafts)
        return self._of_sections(whole, sections, journal, drafts, size, then)

    def _in_parts(self, whole: Outlined, source: int) -> list[Task]:
        """The parts depend on the file alone, so that a job can go on with any number of workers."""
        file, sections = whole.files[source], whole.of_source[source]
        parts = list(whole.parts(source))
        journals: list[Path] = []

        def scored(folder: Path) -> list[Task]:
            journals.append(folder)
            if len(journals) < len(parts):
                return []
            drafts, rows = {source: self._draft(file)}, sum(section.count for section in sections)
            join = JoinTask(whole.recording.plan, sorted(journals), rows, drafts)
            return [self._expect(join, [file], partial(self._publish, whole.files, drafts))]

        tasks = []
        for number, part in enumerate(parts):
            folder = self._manifest.journals(file) / f"part-{number:05}-{digest(self._keys[file], source)}"
            then = partial(lambda folder, _: scored(folder), self.path(folder))
            size = file.size * len(part) / len(sections)
            tasks.append(self._of_sections(whole, part, folder, {}, size, then))
        return tasks

    def _of_sections(
        self,
        whole: Outlined,
        sections: list[Section],
        journal: Path,
        drafts: dict[int, Draft],
        size: float,
        then: Callable[[Any], list[Task]],
    ) -> Task:
        """A task that reads what the sections need; and, should that mislead it, one that reads all."""
        rows: dict[int, range] = {}
        warm_up = whole.warm_up(sections)
        for section in whole.needs([*warm_up, *sections]):
            rows[section.source] = range(rows.get(section.source, section.rows).start, section.rows.stop)
        names = [file.name for file in whole.files]
        files = list(dict.fromkeys(whole.files[section.source] for section in sections))
        part, listed = whole.recording.part(rows), self._listed(files)
        task = ScoreTask(part, names, sections, self.path(journal), drafts, size, listed, warm_up)
        return self._expect(task, files, then, second_try=replace(task, recording=whole.recording, size=0))

    def _expect(
        self,
        task: Task,
        files: list[Input],
        then: Callable[[Any], list[Task]],
        second_try: Task | None = None,
    ) -> Task:
        """Note which files fail if a task does, and what to do with its value."""
        self._pending[id(task)] = files, then, second_try
        return task

    def _listed(self, files: Iterable[Input]) -> dict[Path, Stamp]:
        """The stamps of the files, and of the neighbours that their scores rest on."""
        return {self.path(each.path): each.stamp for file in files for each in self._needed.get(file, [file])}

    def _draft(self, file: Input) -> Draft:
        return Draft(self.path(self._manifest.draft(file)), str(file.path), file.name, file.real_name)

    def _publish(
        self, files: list[Input], drafts: dict[int, Draft], found: dict[int, Findings]
    ) -> list[Task]:
        scored = [files[source] for source in drafts]
        trusted = set() if self._manifest.has_strays(scored[0]) else as_listed(self._listed(scored))
        for source, draft in drafts.items():
            file = files[source]
            keys = {"key": self._keys[file], "recording": self._recording_keys[file]}
            if self._is_rewritten(file):
                self._fail(file, Misread())
                continue
            if not trusted.issuperset(self._listed([file])):
                keys = dict.fromkeys(keys, "")  # they stand for what was listed, which may come back
            try:
                self._manifest.publish(file, draft.path, found[source], **keys)
                self.statuses[file] = FileStatus(found[source])
            except (OSError, TsadError) as error:
                self._fail(file, error)
        return []

    def _is_rewritten(self, file: Input) -> bool:
        snapshot = self._snapshots.get(file)
        return snapshot is not None and snapshot.is_rewritten()

    def _fail(self, file: Input, error: Exception | None) -> None:
        if self._is_rewritten(file) or (isinstance(error, Misread) and not error.args):
            self._manifest.drop_journals(file)
            error = TsadError("it changed while it was being read; run the same command again")
        self.statuses.setdefault(file, FileStatus(error=error))
