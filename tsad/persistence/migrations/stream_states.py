"""A state of format 1, which knew only the time of each series' last row, as one of today's."""

from typing import Any

_FAR = 2**62


def upgraded(state: dict[str, Any]) -> dict[str, Any]:
    feed = state["feed"]
    is_as_written = feed["plan"]["clock"] == "dates" and feed["plan"]["zone"] is None
    lines = [[series, _line(line, is_as_written)] for series, line in feed["lines"]]
    return state | {"scorer": state["judge"], "feed": feed | {"lines": lines}}


def _line(old: dict[str, Any], is_as_written: bool) -> dict[str, Any]:
    time, seen = old["time"], {}
    if time is not None:
        end = max(time, old["latest"]) if is_as_written else time
        seen = {"count": _FAR, "spans": [[-_FAR, end]], "time": time, "repeats": old["repeats"]}
    kept = {name: old[name] for name in ("latest", "running", "cell", "last", "offset")}
    return kept | {"seen": seen, "shift": old["days"] * 86_400.0}
