"""The data that a model is made from: opened, sampled, and read again if it holds sentinels."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from tsad.errors import TsadError
from tsad.io.chunk import Chunk
from tsad.io.feedback import Feedback
from tsad.io.opening import Data, open_recordings
from tsad.io.options import Hints, ReadOptions
from tsad.io.output import PathLike
from tsad.io.recording import Recording, seasonal_zone
from tsad.io.time.cadence import FEW_STEPS
from tsad.model.fitted import FittedModel
from tsad.model.provenance import Provenance, StepKind
from tsad.persistence.reading import remembered
from tsad.training.checks import check_units, check_upright
from tsad.training.feedback import Marked, read_marked
from tsad.training.levels import recipe_to_store, set_by_hand, with_facts
from tsad.training.lineage import descended, step_of
from tsad.training.recipe import Recipe
from tsad.training.sentinels import sentinels_in
from tsad.training.training_set import read_sample


class TrainingData:
    """What `train` is given. The first recording names the channels, and the others are read to match."""

    def __init__(self, data: Data, validation: Data | None, options: ReadOptions) -> None:
        options.notes.suggests_missing = False
        self._data, self._validation = data, validation
        recordings, own_options = _opened(data, options, label_optional=validation is not None)
        if options.zone is None and (zone := seasonal_zone(recordings)):
            options.notes.note(
                "the data", f"its offsets from UTC change as in {zone}, which the model keeps to"
            )
            options = options.but(zone=zone)
            recordings, own_options = _opened(data, options, label_optional=validation is not None)
        first, *others = recordings
        check_upright(first.name, first.plan, first.estimated_rows)
        paced = max(recordings, key=lambda each: min(each.cadence.steps, FEW_STEPS))  # a stub shows no step
        self.plan = replace(first.plan, step=paced.plan.step)
        self.name = f"{first.name} and {len(others)} more" if others else first.name
        step = self.plan.step if paced.cadence.is_even or paced.timing.grid else None
        units = {name: unit for each in recordings[::-1] for name, unit in each.plan.units.items()}
        like = {"series": self.plan.series, "hints": Hints(step=step, units=units)}
        self._open(own_options.but(**like), options.but(**like))

    @property
    def paths(self) -> list[PathLike]:
        """Every file that is read, none of which the model may replace."""
        return _paths([*self._recordings, *self._held_out], self._options)

    def read(self, recipe: Recipe) -> tuple[list[Chunk], list[Chunk], Provenance]:
        """Samples of the data and of the validation data, and what the model is to remember of them."""
        limits = recipe.data.max_train_rows, recipe.seed
        sample = read_sample(self._recordings, *limits)
        if found := sentinels_in(self._data, self._own_options, self.plan.channels, sample):
            self._open(self._own_options.with_missing(found), self._options.with_missing(found))
            sample = read_sample(self._recordings, *limits)
        if ("none",) not in self._options.convert:
            check_units(self.name, self.plan.channels, sample)
        facts = {
            "history": (step_of("train", self._recordings, sample),),
            "units": self._options.hints.units,
            "recipe": recipe_to_store(recipe),
            "own_levels": tuple(sorted(set_by_hand(recipe))),
        }
        held_out = read_sample(self._held_out, *limits) if self._held_out else []
        return sample, held_out, remembered(self._options, self.plan).model_copy(update=facts)

    def _open(self, own_options: ReadOptions, options: ReadOptions) -> None:
        """With the first recording's channels and step. The data's own options may lack the label."""
        self._own_options, self._options = own_options, options
        like: dict[str, Any] = {"channels": self.plan.channels, "step": self.plan.step}
        self._recordings = open_recordings(self._data, own_options, **like)
        self._held_out: list[Recording] = []
        if self._validation is not None:
            self._held_out, _ = _opened(self._validation, options, label_optional=self.plan.labelled, **like)


class NewData:
    """What `calibrate` or `update` is given, read as the parent's training data was."""

    def __init__(
        self, parent: FittedModel, data: Data, options: ReadOptions, without: Sequence[PathLike] = ()
    ) -> None:
        """The files `without` are no data, though they may lie in its folder."""
        self._parent, self._data, self._without = parent, data, without
        self.options, self.recordings = options, self._opened(options)
        self.name, self.paths = self.recordings[0].name, _paths(self.recordings, options)

    def read(self, recipe: Recipe, feedback: Feedback | None = None) -> list[Marked]:
        limits = recipe.data.max_train_rows, recipe.seed
        stretches = read_marked(self.recordings, feedback, *limits)
        sample, channels = [each.chunk for each in stretches], self._parent.channels
        self._sentinels = sentinels_in(self._data, self.options, channels, sample, only_usual=True)
        if not self._sentinels:
            return stretches
        return read_marked(self._opened(self.options.with_missing(self._sentinels)), feedback, *limits)

    def recorded_in(self, child: FittedModel, kind: StepKind, sample: Sequence[Chunk]) -> FittedModel:
        """The model that was made from the sample, now knowing its parent, this data and its sentinels."""
        if missing := (*child.provenance.reading.get("missing", ()), *self._sentinels):
            child = with_facts(child, reading=child.provenance.reading | {"missing": missing})
        return descended(child, self._parent, step_of(kind, self.recordings, sample))

    def _opened(self, options: ReadOptions) -> list[Recording]:
        channels, step = self._parent.channels, self._parent.provenance.step
        return open_recordings(self._data, options, channels=channels, step=step, without=self._without)


def _paths(recordings: Sequence[Recording], options: ReadOptions) -> list[PathLike]:
    return [*(path for recording in recordings for path in recording.paths), *options.files]


def _opened(
    data: Data, options: ReadOptions, *, label_optional: bool, **like: Any
) -> tuple[list[Recording], ReadOptions]:
    """The recordings, and the options that read them. Training or validation may lack the label."""
    try:
        return open_recordings(data, options, **like), options
    except TsadError:
        if not (label_optional and options.label):
            raise
    unlabelled = replace(options, label=None)
    return open_recordings(data, unlabelled, **like), unlabelled
