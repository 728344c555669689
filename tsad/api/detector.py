"""Training and scoring as a scikit-learn estimator."""

from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from tsad.api.model import Model, load
from tsad.api.training import train
from tsad.errors import TsadError
from tsad.training.recipe import Config

Rows: TypeAlias = pd.DataFrame | ArrayLike


class Detector(BaseEstimator):
    """An anomaly detector for rows in time order, with PyOD's conventions.

    A higher score is more anomalous, and 1 is an anomaly. A row's score depends on the rows around it, so
    never shuffle them: cross-validate with `TimeSeriesSplit`. The arguments are those of `tsad.train`.

    Args:
        preset: The recipe to start from, such as "default" or "fast".
        config: TOML recipes, or dicts of the same shape, laid over the preset in order.
        window: The data's cycle, as rows or a time such as "1d". By default it is detected.
        false_alarm_rate: The share of normal rows to flag. It takes the place of PyOD's `contamination`.
        inputs: The channels that explain the others, such as load or weather, and are never a fault.
        seed: The same seed, data and machine give the same model.
        device: Where to train and score: "auto", "cpu", "cuda" or "cuda:N".

    Attributes:
        model_: The `tsad.Model`, for events, channels and saving.
        threshold_: The score above which a row is flagged.
        decision_scores_: The scores of the training rows.
        labels_: The flags of the training rows.

    Example:
        >>> plant = tsad.generate(rows=5000, faults=False).drop(columns="label").set_index("time")
        >>> normal, later = plant[:3000], plant[3000:]
        >>> detector = tsad.Detector(preset="fast").fit(normal)
        >>> detector.decision_function(later).shape, detector.predict(later).shape
        ((2000,), (2000,))
    """

    def __init__(
        self,
        *,
        preset: str = "default",
        config: Config | Sequence[Config] = (),
        window: int | str | None = None,
        false_alarm_rate: float | None = None,
        inputs: Sequence[str] | None = None,
        seed: int | None = None,
        device: str = "auto",
    ) -> None:
        self.preset = preset
        self.config = config
        self.window = window
        self.false_alarm_rate = false_alarm_rate
        self.inputs = inputs
        self.seed = seed
        self.device = device

    def fit(self, X: Rows, y: object = None) -> Self:
        """Learn what is normal.

        Args:
            X: A DataFrame or an array of rows by channels, in time order. NaN is a missing value.
            y: Ignored.

        Returns:
            The detector itself.
        """
        rows = self._checked(X, reset=True)
        given = {name: _plain(value) for name, value in self.get_params().items() if value is not None}
        self.model_: Model = train(rows, **given)
        self.threshold_ = self.model_.threshold
        self.decision_scores_, self.labels_ = self._scores_and_flags(rows)
        return self

    def decision_function(self, X: Rows) -> np.ndarray:
        """Score rows.

        Args:
            X: Rows in time order, with the columns that `fit` had.

        Returns:
            A score for each row. It is NaN for one that cannot be scored, such as a blank row.
        """
        return self._scores_and_flags(self._checked(X, reset=False))[0]

    def predict(self, X: Rows) -> np.ndarray:
        """Flag rows.

        Args:
            X: Rows in time order, with the columns that `fit` had.

        Returns:
            1 for each row that the model flags, and 0 for the others. A rule, such as that on stuck
            sensors, may flag a row whose score is under `threshold_`.
        """
        return self._scores_and_flags(self._checked(X, reset=False))[1]

    def fit_predict(self, X: Rows, y: object = None) -> np.ndarray:
        """Learn what is normal, and flag the same rows.

        Args:
            X: A DataFrame or an array of rows by channels, in time order. NaN is a missing value.
            y: Ignored.

        Returns:
            `labels_`: 1 for each flagged row, and 0 for the others.

        Example:
            >>> import pandas as pd
            >>> flags = tsad.Detector(preset="fast").fit_predict(pd.read_csv("normal.csv"))
        """
        return self.fit(X).labels_

    def _checked(self, X: Rows, *, reset: bool) -> pd.DataFrame | np.ndarray:
        """A DataFrame goes on as it is, since tsad reads its times, names and states."""
        if not reset:
            check_is_fitted(self, "model_")
        is_frame = isinstance(X, pd.DataFrame)
        return validate_data(self, X, reset=reset, skip_check_array=is_frame, ensure_all_finite=False)

    def _scores_and_flags(self, rows: pd.DataFrame | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        scores = self.model_.score(rows, device=self.device)
        if len(scores) != len(rows):
            raise TsadError(
                f"the {len(rows):,} rows were read as {len(scores):,} moments; "
                "give one row for each moment, with one column for each channel"
            )
        return scores["score"].to_numpy(float), scores["anomaly"].to_numpy(int)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.estimator_type = "outlier_detector"
        tags.input_tags.allow_nan = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        """The model travels as the bytes of its file, whose format outlasts the classes behind it."""
        state = dict(super().__getstate__())
        if "model_" in state:
            with TemporaryDirectory(prefix="tsad-") as folder:
                self.model_.save(path := Path(folder, "model.tsad"))
                state["model_"] = path.read_bytes()
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "model_" in state:
            with TemporaryDirectory(prefix="tsad-") as folder:
                (path := Path(folder, "model.tsad")).write_bytes(state["model_"])
                state = state | {"model_": load(path)}
        super().__setstate__(state)


def _plain(value: Any) -> Any:
    """A search's grid often holds NumPy numbers, and a recipe takes Python's."""
    return value.item() if isinstance(value, np.generic) else value
