"""A webhook on loopback, which answers as it is told to."""

import json
import threading
from collections.abc import Callable
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any, Self

SECRET = "T0KEN"
HUNG = 1800
"""Seconds after which waiting ends. No machine is that slow."""


class Receiver:
    """Its first answers are `script`: a status, "hang" until `wake` is set, or "drop". The rest are 200."""

    def __init__(self, *script: int | str) -> None:
        self.script = list(script)
        self.tried: list[dict[str, Any]] = []
        self.taken: list[dict[str, Any]] = []
        self.wake, self._changed = threading.Event(), threading.Condition()
        answer = self._answer

        class Handler(BaseHTTPRequestHandler):
            def handle(self) -> None:
                with suppress(ConnectionError, ValueError, TypeError):  # the sender was killed
                    super().handle()

            def do_POST(self) -> None:
                status = answer(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
                if isinstance(status, int):
                    self.send_response(status)
                    if status == 429:
                        self.send_header("Retry-After", "7")
                    self.end_headers()

            def log_message(self, *_: Any) -> None:
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self._server.server_port}/hooks/{SECRET}"

    def __enter__(self) -> Self:
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self.wake.set()
        self._server.shutdown()
        self._server.server_close()

    def wait_for(self, condition: Callable[[], object]) -> None:
        with self._changed:
            assert self._changed.wait_for(condition, HUNG)

    def _answer(self, message: dict[str, Any]) -> int | str:
        with self._changed:
            answer = self.script.pop(0) if self.script else 200
            self.tried.append(message)
            self.taken += [message] * (answer == 200)
            self._changed.notify_all()
        if answer == "hang":
            self.wake.wait(HUNG)
        return answer
