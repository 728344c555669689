"""A trained model, as users hold it."""

from typing import Any, Unpack

from tsad.api.scores import Scores, take_index
from tsad.errors import TsadError
from tsad.io.opening import Data, open_recordings
from tsad.io.options import ReadArguments
from tsad.io.output import PathLike
from tsad.io.repairs import Repairs, RepairTable
from tsad.kernels.engine import select_engine
from tsad.model.fitted import FittedModel
from tsad.model.in_memory import score_in_memory
from tsad.persistence.model_file import load_model, save_with_replay, without_rows
from tsad.persistence.reading import check_plan, options_for
from tsad.report.model_summary import model_facts, model_text
from tsad.scoring.scorer import Scorer


class Model:
    """A trained model. It never changes, and holds no device. Printing it shows what it is made of.

    Do not build one yourself: `tsad.train`, `tsad.load`, `tsad.calibrate` and `tsad.update` return it.

    Example:
        >>> model = tsad.load("model.tsad")
        >>> model.channels[:2]
        ('temperature', 'pressure')
    """

    def __init__(self, ensemble: FittedModel) -> None:
        self._fitted = ensemble

    def __reduce__(self) -> tuple[object, ...]:
        """A pickle may be handed on as a model file is, and so holds no rows either."""
        complaint = "a pickled model has no replay buffer, which an update needs; store it with Model.save"
        return Model, (without_rows(self._fitted, complaint),)

    def __deepcopy__(self, memo: object) -> "Model":
        return self

    def __copy__(self) -> "Model":
        return self

    @property
    def channels(self) -> tuple[str, ...]:
        """The columns that scoring needs."""
        return self._fitted.channels

    @property
    def threshold(self) -> float | dict[str, float]:
        """The score above which a row is flagged; for a fleet, one for each series."""
        return self._fitted.threshold

    def score(
        self,
        data: Data,
        *,
        details: bool = False,
        repairs: RepairTable | None = None,
        keep_index: bool = False,
        chunk_rows: int | None = None,
        device: str = "auto",
        backend: str = "auto",
        **reading: Unpack[ReadArguments],
    ) -> Scores:
        """One row of results for each row of a path, a DataFrame or an array.

        The input is read in chunks, but the results are held in memory. `tsad.score` writes them to
        files instead, for archives of any size.

        Args:
            data: One recording with the model's channels.
            details: Add the columns `member.NAME`, `share.CHANNEL` and `expected.CHANNEL`.
            repairs: A file or DataFrame of what was done about faults: `time`, `series`, `channel`, `action`.
            keep_index: Give the results the index of a DataFrame or Series, so that they line up with it.
                A column that the index already holds, such as `time`, is then left out.
            chunk_rows: How many rows are scored at once. It sets memory, not scores.
            device: Where to compute: "auto", "cpu", "cuda" or "cuda:N".
            backend: "auto" for the fastest kernels, or "torch" for the plain ones.
            **reading: How to read the data, such as `time="Date"`. `tsad.inspect` lists the keywords.

        Returns:
            `Scores`: a DataFrame that also holds the `threshold`, `events`, `health` and `assets`.

        Example:
            >>> frame = tsad.generate(rows=1000, first_row=5000).set_index("time")
            >>> frame["score"] = tsad.load("model.tsad").score(frame, keep_index=True)["score"]
        """
        options, step = options_for(self._fitted, reading), self._fitted.provenance.step
        fitted = self._fitted.with_details(details)
        fitted = fitted.with_repairs(Repairs.read(repairs, fitted.channels, options.series))
        scorer = Scorer(fitted, select_engine(device, backend), chunk_rows)
        recording, *others = open_recordings(data, options, channels=fitted.channels, step=step)
        if others:
            raise TsadError(
                f"that is {1 + len(others)} recordings; score them one at a time, join them with "
                "continuous=True, or write a result for each with tsad.score(model, inputs, out=folder)"
            )
        check_plan(fitted, recording.plan, recording.name)
        rows, tables, facts = score_in_memory(recording, fitted, scorer, options.notes)
        scores = Scores(rows)
        scores.events, scores.health, scores.assets = tables
        for key, value in facts.items():
            setattr(scores, key, value)
        if keep_index:
            take_index(scores, data)
        return scores

    def save(self, path: PathLike) -> None:
        """Write the one file that `tsad.load` and `tsad.score` need. It holds no rows of your data.

        The rows that `tsad.update` learns again go to a second file, with `.replay` added to the name.

        Args:
            path: The file, by custom ending in `.tsad`. For ONNX, use `tsad.export`.

        Example:
            >>> tsad.load("model.tsad").save("copy.tsad")
        """
        save_with_replay(self._fitted, path)

    def describe(self) -> dict[str, Any]:
        """What the model is made of.

        Returns:
            Plain values, ready for JSON. The keys include `channels`, `inputs`, `members`, `threshold`,
            `rules`, `merge_gap` and `min_duration`; `look_back` and `look_ahead`, the rows before and after
            it that a row's score reads; `learnt`, for each channel the share that is `explained` and the
            `smallest_offset` that is flagged if it lasts; `history`, the files and dates that it learnt
            from; and `digest` and `parent`, the checksums of this model and of the one that it was made from.

        Example:
            >>> [step["kind"] for step in tsad.load("model.tsad").describe()["history"]]
            ['train']
        """
        return model_facts(self._fitted)

    def __repr__(self) -> str:
        return model_text(self._fitted)


def load(path: PathLike) -> Model:
    """Open a model file. That needs neither Lightning nor a GPU, and runs no code from the file.

    Args:
        path: A file that any release of tsad saved, up to this one.

    Returns:
        The `Model`.

    Example:
        >>> scores = tsad.load("model.tsad").score("new.csv")
    """
    return Model(load_model(path))


def fitted_of(model: Model | PathLike) -> FittedModel:
    return model._fitted if isinstance(model, Model) else load_model(model)
