"""What a changed model makes of the rows that it was given, for people."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tsad.alarms.events import close_together
from tsad.errors import TsadError, log
from tsad.io.chunk import Chunk, Reason, is_alarm
from tsad.io.notes import plural
from tsad.io.runs import true_runs
from tsad.kernels.engine import Engine
from tsad.model.fitted import FittedModel
from tsad.model.mismatch import LEARN_THEM
from tsad.scoring.scorer import Scorer
from tsad.training.feedback import Marked
from tsad.training.target import Target, rate_in
from tsad.training.training_set import Segment

_TOLERANCE = 2  # times the rate that was asked for
_UNLIKE, _BLUNTED = 0.25, 1.5  # the share of rows over the old threshold, and the new one as its multiple
_BLIND = 4  # times the old threshold, however few rows were over it


class Flags(NamedTuple):
    """What a model says of each row of a stretch."""

    chunk: Chunk
    series: str
    anomaly: np.ndarray
    top_channel: np.ndarray

    def place(self, row: int) -> str:
        time = self.chunk.time
        if time is None or time.dtype.kind != "M":
            return f"row {self.chunk.rows[row]:,}"
        return f"{time[row].astype('datetime64[s]')}".replace("T", " ") + " UTC" * bool(self.chunk.zone)


def flags_of(model: FittedModel, stretches: Sequence[Chunk], engine: Engine) -> list[Flags]:
    scorer, found = Scorer(model.against_training(), engine), []
    for chunk in stretches:
        parts = [(part.anomaly, part.top_channel) for part in scorer.score([chunk])]
        anomaly, top_channel = map(np.concatenate, zip(*parts, strict=True))
        found.append(Flags(chunk, model.series_of(chunk), anomaly, top_channel))
    return found


def tell_of_changes(
    stretches: Sequence[Marked], old: Sequence[Flags], new: Sequence[Flags], merge_gap: int
) -> None:
    before, after = [each.anomaly for each in old], [each.anomaly for each in new]
    rows = sum(map(len, before))
    for when, flags in (("before", before), ("now", after)):
        flagged = sum(int(each.sum()) for each in flags)
        events = plural(sum(len(close_together(each, merge_gap)) for each in flags), "event")
        log.info(f"{when + ':':<7} {flagged:,} of {rows:,} rows flagged ({flagged / rows:.2%}), in {events}")
    normal, faults = [each.normal for each in stretches], [each.fault for each in stretches]
    for verdict, periods in (("normal", normal), ("fault", faults)):
        if len(was := _alarmed(periods, before)):
            marked, now = plural(len(was), "period"), _alarmed(periods, after).sum()
            log.info(f"{marked} marked {verdict}: alarms in {was.sum()} before, {now} now")
    if count := _alarmed(normal, after).sum():
        log.warning(
            f"alarms stay in {plural(count, 'normal period')}, too like a period marked fault or too long"
        )
    if count := (~_alarmed(faults, after)).sum():
        log.warning(
            f"no alarm in {plural(count, 'period')} marked fault; to tune the model to known faults, "
            "use `tsad calibrate` with --labels"
        )


def _alarmed(periods: Sequence[np.ndarray], flags: Sequence[np.ndarray]) -> np.ndarray:
    """For each period, whether a row of it is flagged."""
    found = [
        own[start:end].any()
        for rows, own in zip(periods, flags, strict=True)
        for start, end in zip(*true_runs(rows), strict=True)
    ]
    return np.array(found, bool)


def check_calibration(
    parent: FittedModel,
    model: FittedModel,
    segments: Sequence[Segment],
    target: Target,
    engine: Engine,
    *,
    accept_all: bool,
) -> None:
    """Say whether the rate holds by all rules together, and refuse if the price is blindness."""
    scorer = Scorer(model.against_training(), engine)
    reasons, rows, over, events = Counter[int](), Counter[str](), Counter[str](), 0
    for segment in segments:
        parts = list(scorer.score([segment.normal]))
        reason = np.concatenate([part.reasons() for part in parts])
        score = np.concatenate([part.score for part in parts])
        flags = is_alarm(reason) & segment.usable
        reasons.update(reason[flags].tolist())
        rows[segment.series] += int(segment.usable.sum())
        is_over = score[segment.usable] > parent.thresholds.get(segment.series, np.inf)
        over[segment.series] += int(is_over.sum())
        events += len(close_together(flags, model.events.merge_gap))
    blinded = [each for each in +over if _is_blinded(parent, model, each, over[each] / rows[each])]
    if blinded and not accept_all:
        series, more = blinded[0], f" (and {len(blinded) - 1:,} more)" * (len(blinded) > 1)
        where = f"in series {series!r}{more}, " * bool(series)
        raise TsadError(
            f"{where}{over[series]:,} of {rows[series]:,} rows are over the old threshold, and one above "
            "them would miss faults; --exclude any that were not normal, learn a new season with "
            "`tsad update`, or give --accept all"
        )
    share = reasons.total() / rows.total()
    if (events if target.events else reasons.total()) > _TOLERANCE * rows.total() / target.rows_apart + 1:
        log.warning(
            f"{target.wording} is not met: {share:.1%} of these rows are still flagged, most by the rule "
            f"{Reason(reasons.most_common(1)[0][0]).word}; if they are normal, {LEARN_THEM}"
        )
    else:
        log.info(f"{share:.2%} of these rows are flagged, by all rules together")


def _is_blinded(parent: FittedModel, model: FittedModel, series: str, share_over: float) -> bool:
    """Whether the rows raised a series' threshold far, and not just a stricter rate than the parent's."""
    if share_over <= _TOLERANCE * rate_in(parent.provenance.threshold_rule):
        return False
    factor = _BLUNTED if share_over > _UNLIKE else _BLIND
    return model.thresholds[series] > factor * parent.thresholds[series]
