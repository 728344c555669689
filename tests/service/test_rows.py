"""Rows that got a 200 are safe, and a request that is repeated or refused changes nothing."""

import json

import numpy as np
import pandas as pd
import pytest

import tsad
from serving.kills import survive_kills
from serving.served import as_json
from tests.archive.recordings import faulty, fleet
from tests.series import assert_agree, timed, waves
from tsad.api.model import fitted_of
from tsad.kernels.engine import select_engine
from tsad.persistence.reading import options_for
from tsad.service import rows as limits
from tsad.service import service as module
from tsad.service.service import Service
from tsad.stream.state_file import StateFile

ROWS = fleet(1400)


@pytest.fixture
def opened(tmp_path):
    """A service with no server."""
    services = []

    def open_service(model):
        for each in services:
            each.close()
        fitted = fitted_of(model)
        engine, options = select_engine("cpu", "auto"), options_for(fitted, {})
        services.append(Service(fitted, engine, options, tmp_path / "state", wait=10, webhook=None))
        return services[-1]

    return open_service


def send(service, rows):
    return service.take(as_json(rows).encode())


def assert_as_in_a_file(results, model, rows):
    theirs = model.score(rows)
    keys = [name for name in ("series", "time") if name in theirs]
    both = results.assign(time=pd.to_datetime(results["time"])).merge(theirs, on=keys)
    assert len(both) == len(results) >= len(rows) - 2 * model.describe()["look_ahead"]
    assert_agree(both["score_x"], both["score_y"], 0.5)


def test_each_form_of_body_gets_the_scores_and_events_of_a_file(serve, fleet_model):
    served = serve()
    bodies = [as_json(ROWS[:1])[1:-1], ROWS[1:2], ROWS[2:900].to_csv(index=False)]
    bodies += [ROWS[900:1500].to_csv(index=False, sep=";", decimal=","), "[]", ""]
    bodies += [ROWS[1500:].to_json(orient="records", lines=True, date_format="iso")]
    assert_as_in_a_file(
        pd.DataFrame([row for body in bodies for row in served.push(body)]), fleet_model, ROWS
    )
    ours = {(each["series"], each["start"]) for each in served.get("/events").json()}
    theirs = fleet_model.score(ROWS).events
    assert ours == {(each.series, each.start.isoformat()) for each in theirs.itertuples()} != set()
    answer = served.post("/rows", "a,b,c,unit,time\n1,x,1,p,2024-02-01")
    assert (answer.status_code, answer.json()["detail"][:17]) == (422, "row 0, field 'b':")
    assert served.post("/rows", b" " * (limits.MAX_BODY_BYTES + 1)).status_code == 413
    assert "/rows" in served.get("/openapi.json").json()["paths"]


def test_a_new_asset_is_scored_as_in_a_file(opened, fleet_model):
    service, rows = opened(fleet_model), ROWS.replace({"unit": {"q": "r"}})
    assert_as_in_a_file(send(service, rows), fleet_model, rows)
    assert service.fitted.threshold_of("r") == fleet_model.score(rows).threshold["r"]


def test_any_rows_sent_again_change_nothing(opened, fleet_model, tmp_path):
    service, random = opened(fleet_model), np.random.default_rng(0)
    results = [send(service, ROWS[:1]), send(service, ROWS[:1]), send(service, ROWS[1:2000])]
    for _ in range(2):
        saved = (tmp_path / "state/stream.state").read_bytes()
        for start, count in zip(random.integers(0, 1700, 12), [1, 3, 40, 300] * 3, strict=True):
            assert send(service, ROWS[start : start + count]).empty
        assert send(service, ROWS[:2000]).empty
        assert (tmp_path / "state/stream.state").read_bytes() == saved
        service = opened(fleet_model)
    results.append(send(service, ROWS[1900:]))
    assert service.rows == {"taken": 800, "repeated": 100, "refused": 0}
    assert_as_in_a_file(pd.concat(results), fleet_model, ROWS)
    with pytest.raises(tsad.TsadError, match="came long ago, but other values"):
        send(service, ROWS[:1000].assign(a=0.5))


def test_the_hour_that_autumn_repeats_is_no_repeat(opened, model):
    rows = timed(waves(1500, seed=2), start="2024-10-26 12:00")
    rows.loc[900:, "time"] -= pd.Timedelta("1h")
    service = opened(model)
    for start in range(0, 1500, 60):
        send(service, rows[start : start + 60])
        assert send(service, rows[start : start + 60]).empty
    assert service.rows["taken"] == 1500


@pytest.mark.parametrize("at", [0, 1, 3])
@pytest.mark.parametrize(
    ("field", "cell"),
    [
        ("b", "warm"),
        ("b", ...),
        ("b", {"x": 1}),
        ("time", "soon"),
        ("time", None),
        ("time", ...),
        ("unit", ""),
        ("unit", "u" * 201),
    ],
)
def test_a_bad_row_is_named_and_no_row_is_taken(opened, fleet_model, at, field, cell):
    service = opened(fleet_model)
    send(service, ROWS[:100])
    records = json.loads(as_json(rows := ROWS[100 : 100 + max(1, 2 * at)]))
    records[at][field] = cell
    records[at] = {key: value for key, value in records[at].items() if value is not ...}
    with pytest.raises(tsad.TsadError, match=f"^row {at}\\b.* '{field}'"):
        service.take(json.dumps(records).encode())
    send(service, rows)
    assert service.rows == {"taken": 100 + len(rows), "repeated": 0, "refused": len(rows)}


@pytest.mark.parametrize(
    ("body", "words"),
    [
        (b'[{"a": 1}, 2]', "row 1 is no JSON object"),
        (b'[{"a": 1', "not valid JSON"),
        (b'{"a": 1}\n{"a": ', "row 1, .* is not JSON"),
        (b"[" * 100_000, "nested too deeply"),
        (b"a,b,c\n1,2,3\n1,2\n", "row 1, field 'c'"),
        (b'a,b,c\n1,"2', "row 0 is not valid CSV"),
        (b"1,2,3", "only one line"),
        (b"\xff", "not in UTF-8"),
    ],
    ids=range(8),
)
def test_a_garbled_body_is_refused(opened, model, body, words):
    with pytest.raises(tsad.TsadError, match=words):
        opened(model).take(body)


def test_a_time_with_a_zone_among_others_with_none_is_refused(opened, fleet_model):
    service = opened(fleet_model)
    send(service, ROWS[:100])
    zoned = ROWS[100:104].assign(time=lambda rows: rows["time"].dt.tz_localize("UTC"))
    with pytest.raises(tsad.TsadError, match=r"^row 0, field 'time'"):
        send(service, zoned)


def test_series_and_values_have_limits(opened, fleet_model, monkeypatch):
    monkeypatch.setattr(limits, "MAX_SERIES", 1)
    monkeypatch.setattr(limits, "MAX_CELLS", 50)
    service = opened(fleet_model)
    with pytest.raises(tsad.TsadError, match=r"row 1, field 'unit': .* at most 1 series"):
        send(service, ROWS[:10])
    with pytest.raises(tsad.TsadError, match="more than 50 values"):
        send(service, ROWS[:11])


def test_rows_that_a_full_disk_refused_are_taken_when_they_come_again(opened, model, monkeypatch):
    service, rows = opened(model), faulty(1400)
    first = send(service, rows[:900])

    def fail(*_):
        raise tsad.TsadError("no room")

    with monkeypatch.context() as full:
        full.setattr(StateFile, "save", fail)
        with pytest.raises(OSError, match="no room"):
            send(service, rows[900:])
    assert_as_in_a_file(pd.concat([first, send(service, rows[900:])]), model, rows)


def test_an_updated_model_loses_no_row_and_repeats_no_event(opened, model, tmp_path):
    rows = timed(waves(1200, seed=1))
    rows.loc[500:800, "b"] += 8
    first = send(opened(model), rows[:750])
    service = opened(tsad.calibrate(model, timed(waves(2000, seed=5))))
    assert (was_open := [each["id"] for each in service.open_events()])
    both = pd.concat([first, send(service, rows[700:])])
    assert both["time"].tolist() == rows["time"][: 1200 - model.describe()["look_ahead"]].tolist()
    lines = [json.loads(line) for line in (tmp_path / "state/events.jsonl").read_text().splitlines()]
    assert [each["id"] for each in lines if each["event"] == "open"].count(was_open[0]) == 1


def test_a_feed_that_stops_is_told_of_by_the_wall_clock(opened, fleet_model, monkeypatch):
    minutes = [0]
    monkeypatch.setattr(module, "monotonic", lambda: 60 * minutes[0])

    def silences_at(minute):
        minutes[0] = minute
        service.check_silence()
        return [each["start"] for each in service.open_events() if each["reason"] == "silent"]

    service = opened(fleet_model)
    results = [send(service, ROWS[:440])]
    assert silences_at(19) == []
    assert silences_at(21) == ["2024-01-01T03:39:00"]
    service = opened(fleet_model)
    assert silences_at(90) == ["2024-01-01T03:39:00"]
    assert service.assets()[["state", "since"]].to_numpy().tolist() == [["silent", ROWS["time"][439]]] * 2
    results.append(send(service, ROWS[440:560]))
    assert service.cleared_events(1)[0]["cleared_by"] == "back"
    assert "silent" not in service.assets()["state"].tolist()
    assert silences_at(165) == []  # it sends an hour at a time
    assert silences_at(175) == ["2024-01-01T04:39:00"]
    assert_as_in_a_file(pd.concat([*results, send(service, ROWS[560:])]), fleet_model, ROWS)


def test_no_row_or_event_is_lost_in_seeded_kills(fleet_path, tmp_path):
    assert survive_kills(fleet_path, fleet(3200), tmp_path, 8, is_forked=True)["lines"] >= 8
