"""Who may ask: the holder of the token, and never a page from another site."""

import base64
import secrets
from contextlib import suppress

from fastapi import Request, Response
from fastapi.responses import JSONResponse

HEADERS = {
    "Content-Security-Policy": "frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
"""On every answer, so that no other site can frame or embed it."""


def refusal(request: Request, token: str | None, host: str) -> Response | None:
    """The answer to a request that may not go on. `host` is the address that the service listens on."""
    if request.scope["path"] == "/healthz":
        return None
    if _is_cross_site(request):
        return JSONResponse({"detail": "a page from another site may not use this service"}, 403)
    if token is None:  # another site's name may have been pointed at this machine
        if request.url.hostname not in ("localhost", "127.0.0.1", "::1", host):
            return JSONResponse({"detail": "ask for localhost, or start the service with TSAD_TOKEN"}, 403)
    elif not secrets.compare_digest(_credential(request), token.encode()):
        detail = "send TSAD_TOKEN as a Bearer token, or as the password"
        return JSONResponse(
            {"detail": detail}, 401, {"WWW-Authenticate": 'Basic realm="tsad", charset="UTF-8"'}
        )
    return None


def _is_cross_site(request: Request) -> bool:
    """Browsers say so in one of two headers, which no page can set. Another site may only link here."""
    headers = request.headers
    if site := headers.get("Sec-Fetch-Site"):
        is_link = request.method == "GET" and headers.get("Sec-Fetch-Dest") == "document"
        return site not in ("same-origin", "none") and not is_link
    return "Origin" in headers and headers["Origin"].partition("://")[2] != headers.get("Host")


def _credential(request: Request) -> bytes:
    scheme, _, value = request.headers.get("Authorization", "").partition(" ")
    if scheme.lower() == "basic":
        with suppress(ValueError):
            return base64.b64decode(value).partition(b":")[2]
    return value.strip().encode("latin-1") if scheme.lower() == "bearer" else b""
