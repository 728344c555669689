"""What a webhook is told, and how. Its address is a secret, so no message or log line names it."""

import hashlib
import html
import json
import logging
import re
import threading
import time

import requests
from requests.adapters import HTTPAdapter, Retry

from tsad.errors import TsadError, log, printable
from tsad.stream.event_log import Entry

_TIMEOUT_SECONDS = 10
_PAUSE_SECONDS = 60
_RETRY = Retry(
    total=5,
    backoff_factor=1,
    allowed_methods=None,
    status_forcelist=(408, 425, 429, *range(500, 600)),
    raise_on_status=False,
)
_HEADLINES = {"open": "Opened", "escalate": "Worse", "settle": "Still there", "clear": "Cleared"}
_posting = threading.local()

for _name in ("connection", "connectionpool", "poolmanager", "util.retry"):  # which log the address
    logging.getLogger(f"urllib3.{_name}").addFilter(lambda _: not hasattr(_posting, "is_secret"))


class Refused(Exception):
    """With a status that says that sending the message again would not help."""


class Webhook:
    def __init__(self, url: str) -> None:
        self._url, self._session = url, requests.Session()
        for scheme in ("http://", "https://"):
            self._session.mount(scheme, HTTPAdapter(max_retries=_RETRY))
        try:
            self._session.get_adapter(str(requests.Request("POST", url).prepare().url))
        except ValueError:
            raise TsadError("--webhook must be an address that starts with http:// or https://") from None

    def post(self, message: bytes) -> None:
        """Return once the message is taken, however long that is. Call it from a thread of its own."""
        _posting.is_secret = True
        while True:
            try:
                with self._session.post(
                    self._url,
                    message,
                    headers={"Content-Type": "application/json"},
                    timeout=_TIMEOUT_SECONDS,
                    allow_redirects=False,
                    stream=True,  # so that the answer's body is never waited for
                ) as answer:
                    status, asked = answer.status_code, _RETRY.get_retry_after(answer.raw)
            except Exception as error:  # its text would name the address
                cause, asked = type(error).__name__, None
            else:
                if status < 300:
                    return
                if not _RETRY.is_retry("POST", status):
                    raise Refused(status)
                cause = f"status {status}"
            log.warning(f"the webhook takes no messages ({cause}); they wait, and are sent again")
            time.sleep(max(_PAUSE_SECONDS, asked or 0))


def message_of(entry: Entry) -> Entry:
    """An event's line, with a text for a chat room, and a name by which a repeat is known."""
    key = json.dumps([entry["id"], entry["event"], entry["time"]])
    what = entry.get("summary") or ": ".join(filter(None, [entry["top_channel"], entry["reason"]]))
    where = f" on {entry['series']}" if "series" in entry else ""
    text = f"{_HEADLINES[entry['event']]}{where} at {entry['time']}: {what}"
    return entry | {
        "message_id": hashlib.sha256(key.encode()).hexdigest()[:32],
        "text": _as_plain_text(text),
        "mrkdwn": False,
    }


def _as_plain_text(text: str) -> str:
    """Slack acts on `<!here>`, Mattermost on `@here` and `[a](b)`. An unseen space keeps those apart."""
    return html.escape(re.sub(r"[@\]]", "\\g<0>\u200b", printable(" ".join(text.split()))), quote=False)
