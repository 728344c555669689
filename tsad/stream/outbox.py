"""Messages for a webhook, which wait on disk until it has taken them: in order, and at least once.

They reach the disk before the state does, and are released for sending after it. The state remembers the
last one's number, so a later one is of rows that a crash lost, and is made again when those come again.
"""

import atexit
import json
import threading
import time
from collections import deque
from pathlib import Path
from tempfile import TemporaryDirectory

from tsad.errors import TsadError, log
from tsad.io.notes import plural
from tsad.io.output import atomic
from tsad.stream.event_log import Entry
from tsad.stream.webhook import Refused, Webhook, message_of

_DRAIN_SECONDS = 15
"""A stream that ends gives up once no message has gone out for so long."""
_PAUSE_SECONDS = 60


class Outbox:
    """A folder with a numbered file for each message, and a thread that sends them."""

    def __init__(self, url: str, state: Path | None) -> None:
        self._webhook = Webhook(url)
        self._temporary = None if state else TemporaryDirectory(prefix="tsad-outbox-")
        self.folder = Path(self._temporary.name if self._temporary else f"{state}.outbox")
        self.refused = 0
        """How many messages were set aside since the start."""
        self._added: list[Entry] = []
        self._written: list[int] = []
        self._released: deque[int] = deque()
        self._last = 0
        self._changed = threading.Condition()
        threading.Thread(target=self._send_all, name="tsad-webhook", daemon=True).start()

    @property
    def waiting(self) -> int:
        return len(self._released)

    def state(self) -> int:
        return self._last

    def restore(self, last: int | None) -> None:
        """Go back to a `state`, or with None keep every message that is there."""
        with self._changed:
            found = sorted(int(path.stem) for path in self.folder.glob("[0-9]" * 12 + ".json"))
            self._last = max(found, default=0) if last is None else last
            for number in found:
                if number > self._last:
                    self._path(number).unlink()
            self._added = []
            self._written = sorted({each for each in found if each <= self._last} - set(self._released))

    def add(self, entry: Entry) -> None:
        self._added.append(entry)

    def flush(self) -> None:
        while self._added:
            with atomic(self._path(self._last + 1)) as temporary:
                temporary.write_text(json.dumps(message_of(self._added[0])) + "\n")
            del self._added[0]
            self._last += 1
            self._written.append(self._last)

    def release(self) -> None:
        """Call this once the state is saved."""
        if self._written:
            with self._changed:
                self._released += self._written
                self._written = []
                self._changed.notify_all()
            atexit.unregister(self.drain)
            atexit.register(self.drain)

    def drain(self) -> None:
        """Wait until all is sent, or the webhook has stopped answering."""
        atexit.unregister(self.drain)
        with self._changed:
            while self._released and self._changed.wait(_DRAIN_SECONDS):
                pass
        problem = f"the webhook has not taken {plural(self.waiting, 'message')}"
        if self._released and self._temporary:
            raise TsadError(f"{problem}; check it, and add --state FILE so that messages can wait for it")
        if self._released:
            log.warning(f"{problem}; they wait in {self.folder}")

    def _path(self, number: int) -> Path:
        return self.folder / f"{number:012}.json"

    def _send_all(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._released)
                path = self._path(self._released[0])
            try:
                self._send(path)
                with self._changed:
                    path.unlink(missing_ok=True)
                    self._released.popleft()
                    self._changed.notify_all()
            except OSError as error:
                log.warning(f"{path}: {error.strerror}; trying again in a minute")
                time.sleep(_PAUSE_SECONDS)

    def _send(self, path: Path) -> None:
        if not path.exists():  # it was withdrawn by hand
            return
        try:
            self._webhook.post(message := path.read_bytes())
        except Refused as refusal:
            with (aside := self.folder / "refused.jsonl").open("ab") as file:
                file.write(message)
            self.refused += 1
            log.warning(f"the webhook refused a message with status {refusal}; it is set aside in {aside}")
