"""The service's long trials, on the turbine in the public data. They need the extra `serve`.

    python scripts/check_service.py [year|kills] [--model FILE]

`year` sends the turbine's second year a day at a time, and holds the scores and events against the file's.
`kills` sends it while the server is killed 50 times, which takes some minutes.
"""

import argparse
import time
from collections import Counter
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

import tsad
from public_data import DATA
from serving.kills import survive_kills
from serving.receiver import Receiver
from serving.served import Served

_DAY_ROWS = 144
_KILLS = 50


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("trial", choices=["year", "kills"])
    parser.add_argument("--model", type=Path, help="keep the model here, and use it if it is there")
    arguments = parser.parse_args()
    rows = pd.read_parquet(DATA / "machines/wind/r80711.parquet").drop(columns=["label", "cause"])
    is_second = rows["time"] >= rows["time"].iloc[0] + pd.DateOffset(years=1)
    with TemporaryDirectory() as name:
        model = arguments.model or Path(name) / "model.tsad"
        if not model.exists():
            tsad.train(rows[~is_second], out=model, inputs=["wind_speed", "outdoor_temp"], device="cpu")
        if arguments.trial == "year":
            replay(model, rows[is_second], Path(name))
        else:
            counts = survive_kills(model, rows[is_second], Path(name), _KILLS, is_forked=False)
            print(f"Nothing was lost in {_KILLS} kills: {dict(counts)}")


def replay(model: Path, rows: pd.DataFrame, folder: Path) -> None:
    with (
        Receiver() as receiver,
        Served(model, folder / "state", "--webhook", receiver.url, is_forked=False) as served,
    ):
        start = time.perf_counter()
        days = [served.push(rows[at : at + _DAY_ROWS]) for at in range(0, len(rows), _DAY_ROWS)]
        print(f"{len(rows):,} rows in {len(days)} requests took {time.perf_counter() - start:.0f} s")
        lines = (folder / "state/events.jsonl").read_text().splitlines()
        receiver.wait_for(lambda: len(receiver.taken) >= len(lines))
        events = served.get("/events").json()
    scores = tsad.load(model).score(rows, device="cpu")
    ours = np.array([row["score"] for day in days for row in day], float)
    theirs = scores["score"].to_numpy()[: len(ours)]
    worst = np.nanmax(np.abs(ours - theirs) / np.maximum(theirs, np.asarray(scores.threshold)))
    print(f"{len(ours):,} results differ from the file's by at most {worst:.1e} of the score or threshold")
    starts = Counter((each["start"], each["reason"]) for each in events)
    expected = Counter((each.start.isoformat(), each.reason) for each in scores.events.itertuples())
    print(f"{starts.total()} events, the file {expected.total()}, and {(starts & expected).total()} alike")
    print(f"The webhook got {dict(Counter(each['event'] for each in receiver.taken))}, such as:")
    for message in receiver.taken[:: max(1, len(receiver.taken) // 12)]:
        print(" ", message["text"])


if __name__ == "__main__":
    main()
