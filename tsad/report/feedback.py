"""The lines of the feedback file, which the page completes with the reader's verdicts."""

import io
from collections.abc import Sequence
from typing import Any

import pyarrow as pa

from tsad.alarms.events import Event, events_table
from tsad.io.output import write_csv
from tsad.report.survey import Survey


def feedback_data(survey: Survey, events: Sequence[Event]) -> dict[str, Any]:
    """Each event's period, spelled just as an events file spells it."""
    columns = [*["series"] * (None not in survey.series), "start", "end"]
    return {
        "header": ",".join([*columns, "verdict"]),
        "periods": [_period(survey, event, columns) for event in events],
    }


def _period(survey: Survey, event: Event, columns: list[str]) -> str:
    table = events_table([event], survey.channels, survey.time_type, fleet=event.series is not None)
    line = io.BytesIO()
    write_csv(pa.Table.from_pandas(table[columns], preserve_index=False), line, header=False)
    return line.getvalue().decode().rstrip("\r\n")
