"""The states that streams saved in earlier formats, as today's."""

from typing import Any

State = dict[str, Any]

_FAR = 2**62


def upgraded(state: State, version: int) -> State:
    for step in (_from_format_1, _from_format_2)[version - 1 :]:
        state = step(state)
    return state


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
    return state if state["scorer"] == "dasrs" else state | {"held": _scorer(state["held"])}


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
    return {"stretches": list(stretches.values())}
