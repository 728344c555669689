"""Killing a service at seeded moments, and holding what it says against a stream that was left alone."""

import json
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import tsad
from serving.receiver import Receiver
from serving.served import Served


def survive_kills(
    model: Path, rows: pd.DataFrame, folder: Path, kills: int, *, is_forked: bool
) -> Counter[str]:
    """Raises if a row or an event is lost or changed. Counts where the kills fell."""
    random, counts = np.random.default_rng(0), Counter[str]()
    cuts = np.linspace(0, len(rows), 2 * kills + 2).astype(int)
    batches = [rows[start:end] for start, end in pairwise(cuts)]
    stream = tsad.Stream(model, events=folder / "undisturbed.jsonl", device="cpu")
    expected, lines = [stream.push(batch) for batch in batches], _lines(folder / "undisturbed.jsonl")

    def check(number: int, answer: list[dict[str, Any]], *, may_be_saved: bool = False) -> None:
        if may_be_saved:
            counts["before the save" if answer else "after the save"] += 1
        if answer or not may_be_saved:
            assert [each["time"] for each in answer] == [
                each.isoformat() for each in expected[number]["time"]
            ]
            scores = np.array([each["score"] for each in answer], float)
            np.testing.assert_allclose(scores, expected[number]["score"], 1e-3, 1e-3)

    with Receiver(200, 500, "hang", 200, "drop", 503) as receiver, ThreadPoolExecutor(1) as sender:
        is_answered = False
        for number in range(0, len(batches), 2):
            with Served(model, folder / "state", "--webhook", receiver.url, is_forked=is_forked) as served:
                if number:
                    again = served.push(batches[number - 1])
                    assert not (is_answered and again)
                    check(number - 1, again, may_be_saved=True)
                start = time.perf_counter()
                check(number, served.push(batches[number]))
                if number + 1 == len(batches):
                    receiver.wake.set()
                    receiver.wait_for(lambda: len(_distinct(receiver.taken)) >= len(lines))
                    break
                pause = random.uniform(0, 1.2) * (time.perf_counter() - start)
                doomed = sender.submit(served.post, "/rows", batches[number + 1])
                time.sleep(pause)
            if is_answered := doomed.exception() is None and bool(doomed.result().content):
                check(number + 1, doomed.result().json())
                counts["of those after the answer"] += 1
    assert _gist(_lines(folder / "state/events.jsonl")) == _gist(lines)
    assert _gist(_distinct(receiver.taken)) == _gist(lines)
    return counts + Counter(lines=len(lines), repeats=len(receiver.taken) - len(lines))


def _lines(path: Path) -> list[dict[str, Any]]:
    return [json.loads(line) for line in path.read_text().splitlines()]


def _distinct(messages: list[dict[str, Any]]) -> list[dict[str, Any]]:
    return list({each["message_id"]: each for each in messages}.values())


def _gist(lines: list[dict[str, Any]]) -> list[Any]:
    return [[each[key] for key in ("event", "id", "time", "end", "top_channel")] for each in lines]
