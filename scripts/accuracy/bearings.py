"""Two bearings run to failure: how early a live stream warns, and how often it cries wolf."""

import pandas as pd

import tsad
from accuracy.common import Results, Section, markdown
from public_data import DATA

# The first day that is not trained on, and the first on which an event is no longer false.
TESTS = {"test_2": ("02-15", "02-15"), "test_3": ("03-19", "04-10")}
DURATIONS = (1, 3, 6, 18)


def run(name: str) -> dict[str, list[float]]:
    """For each least duration: the lead in hours, the false alarms, and the notices that came as early."""
    frame = pd.read_parquet(DATA / f"plants/bearings/{name}.parquet").drop(columns="label", errors="ignore")
    time = frame["time"]
    trained, wearing = (pd.Timestamp(f"{time[0].year}-{day}") for day in TESTS[name])
    scores = tsad.train(frame[time < trained], preset="live").score(frame)
    figures = {}
    for rows in DURATIONS:
        events = tsad.events(scores, min_duration=rows).query("reason != 'missing'")
        is_slow = events["reason"].isin(["shift", "trend"])
        notices, events = events[is_slow], events[~is_slow]
        flagged = time[(scores["anomaly"] == 1) & (time >= events["start"][events["start"] >= wearing].min())]
        # A stream reports an event at its first flagged row that makes it long enough.
        reported = flagged[flagged.index >= flagged.index.min() + rows - 1].min()
        lead = (time.iloc[-1] - reported) / pd.Timedelta("1h")
        figures[str(rows)] = [lead, *(float((each["start"] < wearing).sum()) for each in (events, notices))]
    return figures


def show(results: Results) -> str:
    rows = [
        [
            f"`--min-duration {least}`",
            *(
                "{:.0f} h, {:.0f} false, {:.0f} notices".format(*each[str(least)])
                for each in results.values()
            ),
        ]
        for least in DURATIONS
    ]
    return markdown(["Lead, and false events", *results], rows)


BEARINGS = Section(lambda: TESTS, run, show)
