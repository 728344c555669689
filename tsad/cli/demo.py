"""`tsad demo`: the whole job, on a generated plant whose faults are known."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import tsad
from tsad.cli.flags import ENGINE, SEED
from tsad.cli.parameters import option, takes
from tsad.io.notes import plural

if TYPE_CHECKING:
    import pandas as pd

    from tsad.methods.generator import Fault

_NORMAL_ROWS, _LATER_ROWS = 15_000, 10_000
_NEAR = 20  # rows beside a fault that count as part of its alarm


@takes(option("--out DIR", "Where the demo's files go.", Path, Path("tsad-demo")), SEED, *ENGINE)
def demo(out: Path, seed: int, **engine: Any) -> None:
    """Train, export, score and report on a generated plant with known faults."""
    from tsad.io.output import write_table
    from tsad.io.results.files import read_results
    from tsad.methods.generator import Plant

    plant, end = Plant(seed=seed), _NORMAL_ROWS + _LATER_ROWS
    normal, later, model, run = out / "normal.csv", out / "later.csv", out / "model.tsad", out / "run"
    write_table(plant.rows(0, _NORMAL_ROWS, faults=False).drop(columns="label"), normal)
    write_table(plant.rows(_NORMAL_ROWS, end, faults=True), later)

    print(f"$ tsad train {normal} --run-dir {run} --out {model}", flush=True)
    tsad.train(normal, run_dir=run, seed=seed, **engine)
    print(f"$ tsad export {run} --out {model}", flush=True)
    tsad.export(run, out=model)
    scores, events, report = out / "scores.csv", out / "events.csv", out / "report.html"
    print(f"$ tsad score {model} {later} --out {scores} --events {events}", flush=True)
    tsad.score(model, later, out=scores, events=events, **engine)
    print(f"$ tsad report {scores} --data {later} --model {model} --out {report}", flush=True)
    tsad.write_report(scores, data=later, model=model, out=report, **engine)
    print(_findings(next(read_results(scores, _LATER_ROWS)), plant.faults(_NORMAL_ROWS, end)))
    print(f"Open {report} in a browser to see them.")


def _findings(scores: "pd.DataFrame", faults: list["Fault"]) -> str:
    from tsad.io.text_table import text_table

    explained = scores["anomaly"].to_numpy() == 0
    found, rows = 0, []
    for fault in faults:
        start, end = fault.start - _NORMAL_ROWS, fault.end - _NORMAL_ROWS
        explained[max(0, start - _NEAR) : end + _NEAR] = True
        during = scores[start:end]
        peak = during.loc[during["score"].idxmax()]
        found += peak["anomaly"]
        answer = ("yes", peak["top_channel"]) if peak["anomaly"] else ("no", "")
        rows.append((fault.kind, fault.channel, f"{during['time'].iloc[0]:%Y-%m-%d %H:%M}", *answer))
    table = text_table(["planted fault", "in", "at", "found", "attributed to"], rows)
    elsewhere = plural(int((~explained).sum()), "row")
    total = f"Found {found} of {len(faults)} faults, with {elsewhere} flagged elsewhere."
    return f"\n{table}\n\n{total}"
