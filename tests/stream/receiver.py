"""A webhook on loopback, which answers as it is told to."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from tests.series import HUNG

SECRET = "T0KEN"


class Receiver:
    """Its first answers are `script`: a status, "hang" until `wake` is set, or "drop". The rest are 200."""

    def __init__(self, *script):
        self.script, self.tried, self.taken = list(script), [], []
        self.wake, self._changed = threading.Event(), threading.Condition()
        receiver = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                body = self.rfile.read(int(self.headers["Content-Length"]))
                if body and (status := receiver._answer(json.loads(body))):
                    self.send_response(status)
                    if status == 429:
                        self.send_header("Retry-After", "7")
                    self.end_headers()

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self._server.handle_error = lambda *_: None  # a sender that was killed
        self.url = f"http://127.0.0.1:{self._server.server_port}/hooks/{SECRET}"

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.wake.set()
        self._server.shutdown()
        self._server.server_close()

    def wait_for(self, condition):
        with self._changed:
            assert self._changed.wait_for(condition, HUNG)

    def _answer(self, message):
        with self._changed:
            answer = self.script.pop(0) if self.script else 200
            self.tried.append(message)
            self.taken += [message] * (answer == 200)
            self._changed.notify_all()
        if answer == "hang":
            self.wake.wait(HUNG)
        return None if answer in ("hang", "drop") else answer
