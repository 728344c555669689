"""The routes. One thread does all the service's work, a request at a time."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager
from typing import Annotated, Any, TypeVar

import pandas as pd
from fastapi import FastAPI, Query, Request, Response
from fastapi.responses import HTMLResponse, JSONResponse
from fastapi_offline import FastAPIOffline
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest
from starlette.middleware.body_limit import RequestBodyLimitMiddleware

from tsad.errors import TsadError, log
from tsad.service import guard
from tsad.service.metrics import Metrics
from tsad.service.page import control_room
from tsad.service.rows import MAX_BODY_BYTES
from tsad.service.service import Service

T = TypeVar("T")

_WATCH_SECONDS = 1
_TEXT = {"schema": {"type": "string"}}
_ROWS = {"schema": {"type": "array", "items": {"type": "object"}}}
_TAKES_ROWS = {
    "requestBody": {
        "required": True,
        "content": {"application/json": _ROWS, "application/x-ndjson": _TEXT, "text/csv": _TEXT},
    }
}


def application(service: Service, token: str | None, host: str) -> FastAPI:
    worker = ThreadPoolExecutor(1, "tsad-service")

    async def run(work: Callable[..., T], *arguments: Any) -> T:
        return await asyncio.wrap_future(worker.submit(work, *arguments))

    async def watch() -> None:
        while True:
            await asyncio.sleep(_WATCH_SECONDS)
            try:
                await run(service.check_silence)
            except (TsadError, OSError) as error:
                log.warning(str(error))

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        watching = asyncio.create_task(watch())
        yield
        watching.cancel()
        worker.shutdown()

    app = FastAPIOffline(title="tsad", version="1", redoc_url=None, lifespan=lifespan)
    app.add_middleware(RequestBodyLimitMiddleware, max_body_size=MAX_BODY_BYTES)
    for kind in (TsadError, OSError):
        app.add_exception_handler(kind, _failure)

    @app.middleware("http")
    async def guarded(request: Request, go_on: Callable[[Request], Awaitable[Response]]) -> Response:
        response = guard.refusal(request, token, host) or await go_on(request)
        response.headers.update(guard.HEADERS)
        return response

    @app.post("/rows", openapi_extra=_TAKES_ROWS)
    async def rows(request: Request) -> Response:
        """Take rows, and answer with the results that are ready. A 200 means that the rows are saved."""
        return _table(await run(service.take, await request.body()))

    @app.get("/events")
    async def events(
        cleared: Annotated[
            int, Query(ge=0, le=100_000, description="How many cleared events to add.")
        ] = 1000,
    ) -> Response:
        """The open events, worst first, and then those that have cleared, latest first."""
        return JSONResponse(await run(lambda: service.open_events() + service.cleared_events(cleared)))

    @app.get("/assets")
    async def assets() -> Response:
        """How each series stands, most urgent first."""
        return _table(await run(service.assets))

    @app.post("/repairs", openapi_extra=_TAKES_ROWS)
    async def repairs(request: Request) -> Response:
        """Record rows with an `action`, and perhaps a `time`, `series` and `channel`. Answers as /assets."""
        await run(service.repair, await request.body())
        return await assets()

    @app.get("/", response_class=HTMLResponse)
    async def page() -> Response:
        """For the control room."""
        return HTMLResponse(await run(control_room, service))

    @app.get("/metrics", response_class=Response)
    async def metrics() -> Response:
        """For Prometheus."""
        return Response(await run(generate_latest, Metrics(service)), media_type=CONTENT_TYPE_PLAIN_0_0_4)

    @app.get("/healthz")
    async def healthz() -> dict[str, str]:
        """Answers once the service is ready, and needs no token."""
        return {"status": "ok"}

    return app


def _table(frame: pd.DataFrame) -> Response:
    """Times are written as an event's are."""
    dates = frame.select_dtypes(["datetime", "datetimetz"])
    frame = frame.assign(
        **{name: dates[name].map(pd.Timestamp.isoformat, na_action="ignore") for name in dates}
    )
    return Response(frame.to_json(orient="records", double_precision=15), media_type="application/json")


def _failure(request: Request, error: Exception) -> Response:
    """A sender must mend a request that got a 4xx, and repeat one that got a 5xx."""
    log.warning(f"refused {request.method} {request.scope['path']}: {error}")
    return JSONResponse({"detail": str(error)}, 503 if isinstance(error, OSError) else 422)
