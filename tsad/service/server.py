"""Listening for requests."""

import ipaddress
import os
import socket

import uvicorn

from tsad.errors import TsadError, log
from tsad.service.app import application
from tsad.service.service import Service

_GRACE_SECONDS = 30


class Server:
    """It takes its port at once, so that a mistake shows before the state is touched."""

    def __init__(self, host: str, port: int) -> None:
        self._token = os.environ.get("TSAD_TOKEN", "").strip() or None
        if not 0 <= port <= 65_535:
            raise TsadError(f"--port must be from 0 to 65535, not {port}")
        try:
            family, *_, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
            if self._token is None and not ipaddress.ip_address(address[0]).is_loopback:
                raise TsadError(f"other machines could reach {host}; set TSAD_TOKEN to a long secret first")
            self._socket = socket.create_server(address, family=family)
        except (OSError, UnicodeError) as error:
            raise TsadError(
                f"cannot listen on {host}, port {port} ({error}); change --host or --port"
            ) from None
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)  # or each answer waits 40 ms
        self._host, port = self._socket.getsockname()[:2]
        name = f"[{self._host}]" if family == socket.AF_INET6 else self._host
        self.url = f"http://{name}:{port}"

    def run(self, service: Service) -> None:
        """Until a signal comes. The requests that have begun are answered first."""
        config = uvicorn.Config(
            application(service, self._token, self._host),
            log_config=None,
            access_log=False,
            timeout_graceful_shutdown=_GRACE_SECONDS,
        )
        log.info(f"Listening on {self.url}")
        uvicorn.Server(config).run([self._socket])

    def close(self) -> None:
        self._socket.close()
