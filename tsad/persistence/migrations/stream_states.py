"""The states that streams saved in earlier formats, as today's."""

from typing import Any

from tsad.alarms.assets import Asset
from tsad.io.rows import BLANK_SERIES, Rows
from tsad.io.stages.resample import Resampler
from tsad.io.time.dates import HOUR

State = dict[str, Any]

_FAR = 2**62


def upgraded(state: State, version: int) -> State:
    for step in (_from_format_1, _from_format_2)[version - 1 :]:
        state = step(state)
    return state


def array_or_same(value: State, tensors: State) -> Any:
    """Formats 1 and 2 had a tensor for each array, which an object of the JSON named."""
    if "$array" not in value:
        return value
    array = tensors[value["$array"]].numpy()
    return array.view("datetime64[ns]") if value["times"] else array


def _from_format_1(state: State) -> State:
    """It knew only the time of each series' last row."""
    feed = state["feed"]
    is_as_written = feed["plan"]["clock"] == "dates" and feed["plan"]["zone"] is None
    lines = [[series, _line(line, is_as_written)] for series, line in feed["lines"]]
    return state | {"scorer": state["judge"], "feed": feed | {"lines": lines}}


def _line(old: State, is_as_written: bool) -> State:
    time, seen = old["time"], {}
    if time is not None:
        end = max(time, old["latest"]) if is_as_written else time
        seen = {"count": _FAR, "spans": [[-_FAR, end]], "time": time, "repeats": old["repeats"]}
    kept = {name: old[name] for name in ("latest", "running", "cell", "last", "offset")}
    return kept | {"seen": seen, "shift": old["days"] * 86_400.0}


def _from_format_2(state: State) -> State:
    """Each series had a line, which kept the rows that the stages of a file depended on."""
    held, feed = state["held"], state["feed"]
    is_dasrs = state["scorer"] == "dasrs"
    scorer = dict(zip(("settings", "detectors"), held, strict=True)) if is_dasrs else _scorer(held)
    lines = dict(feed["lines"]) if feed else {}
    offsets = {series: line["offset"] for series, line in lines.items()}
    if not is_dasrs:
        offsets |= {
            each["series"]: each["waiting"][0][0]["offset"] for each in scorer["stretches"] if each["waiting"]
        }
    senders = {
        series: {"last": line["latest"], "notice": None}
        for series, line in lines.items()
        if series not in (None, BLANK_SERIES) and line["last"] and line["latest"] is not None
    }
    pipeline = {
        "chunker": [[series, _stages(line, feed["timing"])] for series, line in lines.items()],
        "scorer": scorer,
        "events": [_events(each, offsets.get(each[0], 0)) for each in state.get("watch", [])],
        "silences": {"senders": senders, "sent": 0, "firsts": [], "lasts": []},
        "assets": [[series, Asset().state()] for series in lines if series != BLANK_SERIES],
        "repairs": [],
    }
    added: State = {"kept": {}, "log": None, "outbox": None}
    return added | state | {"pipeline": pipeline, "feed": feed and _feed(feed)}


def _feed(old: State) -> State:
    settled = {name: old[name] for name in ("plan", "date_order", "rows", "time")}
    settled |= {"timing": [*old["timing"], None][:4], "first_pauses": old["steps"]}
    seen = [[series, line["seen"]] for series, line in old["lines"]]
    return {"settled": settled, "seen": seen, "astray": []}


def _stages(line: State, timing: list[Any]) -> State:
    """A line never waited for a late row, and did not say whether it was in the hour that autumn repeats."""
    previous, turn = line["seen"].get("time"), line["seen"].get("turn")
    in_fold = bool(turn and isinstance(previous, int) and turn[0] - HOUR <= turn[1] <= previous <= turn[0])
    sorter = {
        "previous": previous,
        "fold": turn[0] if in_fold else None,
        "in_fold": in_fold,
        "shift": line["shift"],
    }
    stages = {
        "sorter": sorter | {"released": line["latest"], "held": []},
        "marker": {"running": bool(line["running"])},
    }
    if line["last"]:
        last = Rows(**line["last"])
        time = None if last.time is None else last.time[0]
        active = last.running is None or bool(last.running[0])
        stages["cutter"] = {"time": time, "active": active, "offset": line["offset"], "stretches": 0}
    if line["cell"]:
        long_gap, unit, grid, *_ = timing
        resampler = Resampler(grid / unit, long_gap / unit, "")
        resampler.push(Rows(**line["cell"]))
        stages["resampler"] = resampler.state()
    return stages


def _events(watched: list[Any], offset: int) -> list[Any]:
    """An event's rows were counted from its series' first, and not from its stretch's."""
    series, rows, latest, running = watched
    shifted = [
        [event | {end: event[end] + offset - rows for end in ("first", "last")}, is_open, event["score"]]
        for event, is_open in running
    ]
    return [series, latest, shifted]


def _scorer(held: list[Any]) -> State:
    """A halo was a series' past, and the other rows waited."""
    stretches: dict[str | None, State] = {}
    for series, offset, values, rows, time, halo, *zone in held:
        chunk = {"values": values, "rows": rows, "offset": offset, "time": time, "series": series}
        chunk["zone"] = next(iter(zone), None)
        stretch = stretches.setdefault(series, {"series": series, "past": None, "waiting": []})
        if halo:
            stretch["past"] = chunk
        else:
            stretch["waiting"].append([chunk, False])
    return {"stretches": list(stretches.values()), "baselines": {}}
