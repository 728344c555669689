"""A webhook hears of every change of an event, in order, whatever befalls it or the stream."""

import json
import logging
from types import SimpleNamespace

import pytest
import urllib3.util.retry

import tsad
from serving.receiver import SECRET, Receiver
from tests.series import HUNG, timed, waves
from tsad.stream import outbox, webhook
from tsad.stream.state_file import StateFile


@pytest.fixture(scope="module")
def feed():
    frame = timed(waves(1200, seed=1))
    frame.loc[200:239, "b"] += 8
    frame.loc[600:639, "a"] -= 8
    return frame


@pytest.fixture(autouse=True)
def pauses(monkeypatch):
    """The seconds that the sender would have slept."""
    slept = []
    for module in (webhook, urllib3.util.retry):
        monkeypatch.setattr(module, "time", SimpleNamespace(sleep=slept.append))
    monkeypatch.setattr(outbox, "_DRAIN_SECONDS", HUNG)
    return slept


def lines(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def gist(entries):
    return [(each["event"], each["id"]) for each in entries]


def test_a_webhook_that_hangs_and_fails_holds_up_no_row_and_misses_nothing(
    model, feed, tmp_path, pauses, caplog
):
    caplog.set_level(logging.DEBUG)
    with Receiver("hang", 500, "drop", 429, 503, 502, 500) as receiver:
        stream = tsad.Stream(model, state=tmp_path / "s", events=tmp_path / "e.jsonl", webhook=receiver.url)
        stream.push(feed[:450])
        receiver.wait_for(lambda: receiver.tried)
        assert len(stream.push(feed[450:])) == 750
        assert not receiver.taken
        assert not any(SECRET.encode() in each.read_bytes() for each in tmp_path.rglob("*") if each.is_file())
        receiver.wake.set()
        stream._live.outbox.drain()
    written = lines(tmp_path / "e.jsonl")
    assert len(written) >= 4
    assert [
        {key: each[key] for key in line} for each, line in zip(receiver.taken, written, strict=True)
    ] == written
    assert len({each["message_id"] for each in receiver.tried}) == len(written)
    assert pauses == [2, 4, 7, 16, 60]
    assert "takes no messages (status 502)" in caplog.text
    assert SECRET not in caplog.text
    assert not list((tmp_path / "s.outbox").iterdir())


def test_a_refused_message_is_set_aside_and_blocks_no_other(model, feed, tmp_path, caplog):
    with Receiver(400) as receiver:
        stream = tsad.Stream(model, state=tmp_path / "s", webhook=receiver.url)
        stream.push(feed)
        stream._live.outbox.drain()
    assert lines(tmp_path / "s.outbox/refused.jsonl") == receiver.tried[:1]
    assert receiver.taken == receiver.tried[1:] != []
    assert "refused a message with status 400" in caplog.text


def test_nothing_is_told_of_rows_that_were_not_saved(model, feed, tmp_path, monkeypatch):
    files = {"state": tmp_path / "s", "events": tmp_path / "e.jsonl"}
    with Receiver() as receiver:
        stream = tsad.Stream(model, webhook=receiver.url, **files)
        with monkeypatch.context() as crashing:
            crashing.setattr(StateFile, "save", lambda *_: 1 / 0)
            with pytest.raises(ZeroDivisionError):
                stream.push(feed)
        stream = tsad.Stream(model, webhook=receiver.url, **files)
        stream.push(feed)
        stream._live.outbox.drain()
    assert gist(receiver.taken) == gist(lines(files["events"])) != []


def test_the_command_delivers_all_before_it_ends(piped, model_path, feed, tmp_path, monkeypatch):
    with Receiver(500) as receiver:
        monkeypatch.setenv("TSAD_WEBHOOK", receiver.url)
        piped(feed.to_csv(index=False), model_path, "--events", tmp_path / "e.jsonl")
    assert gist(receiver.taken) == gist(lines(tmp_path / "e.jsonl")) != []


def test_unsent_messages_wait_for_the_next_run_or_are_an_error(
    piped, model_path, feed, tmp_path, monkeypatch
):
    monkeypatch.setattr(outbox, "_DRAIN_SECONDS", 0)
    monkeypatch.setattr(outbox.Outbox, "_send_all", lambda _: None)
    with Receiver() as receiver:
        options = [model_path, "--webhook", receiver.url]
        assert "add --state FILE" in piped(feed.to_csv(index=False), *options, status=2)
        piped(feed.to_csv(index=False), *options, "--state", tmp_path / "s", "--events", tmp_path / "e.jsonl")
        monkeypatch.undo()
        tsad.Stream(model_path, state=tmp_path / "s", webhook=receiver.url)
        receiver.wait_for(lambda: len(receiver.taken) >= len(lines(tmp_path / "e.jsonl")))
    assert gist(receiver.taken) == gist(lines(tmp_path / "e.jsonl")) != []


def test_a_name_mentions_no_room_and_makes_no_link():
    name = "@channel <!here> [a](b) &\n# c"
    entry = {"event": "open", "id": "x", "series": name, "time": 3, "top_channel": "t", "reason": "score"}
    assert webhook.message_of(entry)["text"] == (
        "Opened on @\u200bchannel &lt;!here&gt; [a]\u200b(b) &amp; # c at 3: t: score"
    )


@pytest.mark.parametrize("url", [f"127.0.0.1/{SECRET}", f"file:///{SECRET}", f"http:///{SECRET}", ""])
def test_a_wrong_address_is_refused_unspoken(url):
    with pytest.raises(tsad.TsadError, match="starts with http") as refusal:
        tsad.Stream(webhook=url)
    assert SECRET not in str(refusal.value)
