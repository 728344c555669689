"""A job from start to end: lock the output, do what is unfinished, and say what became of each file."""

from contextlib import ExitStack
from dataclasses import replace

from tsad.archive.cluster import connect, run_on_cluster
from tsad.archive.manifest import open_manifest
from tsad.archive.messages import Setup
from tsad.archive.naming import Input, JobFiles
from tsad.archive.planner import FileStatus, Planner
from tsad.archive.progress import progress_bar
from tsad.archive.worker_context import Task
from tsad.archive.workers import run_here, workers_for
from tsad.errors import TsadError, resumable, writing
from tsad.io.opening import open_recordings
from tsad.io.time.dates import AmbiguousDates
from tsad.members.registry import packed
from tsad.model.fitted import FittedModel
from tsad.persistence.model_file import save_model

_DATE_WITNESSES = 50


def run_job(
    fitted: FittedModel, job_files: JobFiles, setup: Setup, *, workers: int | None, scheduler: str | None
) -> dict[Input, FileStatus]:
    """The status of each input, in their order."""
    with ExitStack() as stack:
        client = None if scheduler is None else stack.enter_context(connect(scheduler))
        stack.enter_context(writing(job_files.out))
        manifest = stack.enter_context(open_manifest(job_files))
        stack.enter_context(resumable("score the same inputs to the same output again to go on from here"))
        if client is not None:
            workers = max(2, sum(client.nthreads().values()))  # more may join
        workers = workers or workers_for(job_files.inputs, setup)
        model = (manifest.scratch / "model.tsad").absolute()
        planner = Planner(job_files.inputs, setup, manifest, workers=workers, remote=client is not None)
        if tasks := planner.tasks():
            for file in job_files.inputs:
                if file not in planner.statuses and manifest.find(file):
                    manifest.check_place(file)
            if workers > 1:
                save_model(fitted, model)
                setup = replace(
                    setup,
                    model=model,
                    registered=packed(each.settings.kind for each in fitted.ensemble.members),
                )
            size = sum(file.size for file in job_files.inputs if file not in planner.statuses)
            tick = stack.enter_context(progress_bar(size))
        while tasks:
            if client is None:
                run_here(tasks, planner.finished, tick, setup, fitted, workers)
            else:
                run_on_cluster(tasks, planner.finished, tick, setup, client)
            tasks = _with_settled_dates(planner, fitted, setup)
    return {file: planner.statuses[file] for file in job_files.inputs}


def _with_settled_dates(planner: Planner, fitted: FittedModel, setup: Setup) -> list[Task]:
    """Second tries for files too short to tell day from month, which the files around them may show."""
    doubtful = [file for file, status in planner.statuses.items() if isinstance(status.error, AmbiguousDates)]
    witnesses = [file for file, status in planner.statuses.items() if status.error is None][-_DATE_WITNESSES:]
    if not doubtful or setup.options.continuous:
        return []
    paths = [planner.path(file.path) for file in doubtful + witnesses]
    try:
        recordings = open_recordings(
            paths, setup.options, channels=fitted.channels, step=fitted.provenance.step
        )
    except TsadError:
        return []
    for file in doubtful:
        del planner.statuses[file]
    return [planner.whole(file, recording) for file, recording in zip(doubtful, recordings, strict=False)]
