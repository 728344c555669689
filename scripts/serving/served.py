"""`tsad serve` in a process of its own, on loopback."""

import multiprocessing
import os
import re
import sys
import time
from pathlib import Path
from typing import Any, Self

import pandas as pd
import requests
import torch

import tsad.service.server  # noqa: F401 (so that a fork need not)
from serving.receiver import HUNG
from tsad.cli import main


class Served:
    """A fork of this process starts in a moment, since it imports nothing."""

    def __init__(
        self, model: Path, state: Path, *options: str, token: str = "", is_forked: bool = True
    ) -> None:
        self.log = state.with_suffix(".log")
        self.log.write_text("")
        arguments = ["serve", str(model), "--state", str(state), "--port", "0", "--device", "cpu", *options]
        self.process = multiprocessing.get_context("fork").Process(
            target=_run, args=(arguments, self.log, token, is_forked), daemon=True
        )
        self.process.start()
        while not (found := re.search(r"Listening on (\S+)\n", self.log.read_text())):
            assert self.process.is_alive(), self.log.read_text()
            time.sleep(0.005)
        self.url, self.session = found[1], requests.Session()
        self.get("/healthz").raise_for_status()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()

    def get(self, route: str, **options: Any) -> requests.Response:
        return self.session.get(self.url + route, timeout=HUNG, **options)

    def post(self, route: str, body: Any = None, **options: Any) -> requests.Response:
        if isinstance(body, pd.DataFrame):
            body = as_json(body)
        return self.session.post(self.url + route, body, timeout=HUNG, **options)

    def push(self, rows: pd.DataFrame | str) -> list[dict[str, Any]]:
        answer = self.post("/rows", rows)
        assert answer.status_code == 200, answer.text
        return list(answer.json())

    def kill(self) -> None:
        self.process.kill()
        self.process.join()


def as_json(rows: pd.DataFrame) -> str:
    return str(rows.to_json(orient="records", date_format="iso", double_precision=15))


def _run(arguments: list[str], log: Path, token: str, is_forked: bool) -> None:
    os.environ["TSAD_TOKEN"] = token
    sys.stderr = log.open("a", buffering=1)
    if not is_forked:
        os.dup2(sys.stderr.fileno(), 2)
        os.execv(sys.executable, [sys.executable, "-m", "tsad", *arguments])
    torch.set_num_threads(1)  # OpenMP's threads do not survive a fork
    main(arguments)
