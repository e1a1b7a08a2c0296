"""The HTTP interface: `GET /prices` and `POST /tasks`."""

import asyncio
import json
from collections.abc import Awaitable, Callable

from aiohttp import web
from aiohttp.http import HttpProcessingError

from mecnet.errors import suggest
from mecnet.live.station import LiveStation
from mecnet.scenario.fields import quantity
from mecnet.units import Kind, in_full

MAX_BODY = 16_384
# The most seconds that a client's task may take to upload, and to compute at the station's CPU frequency.
MAX_SECONDS = 3600.0
_BODY_TIMEOUT = 10.0
_KEYS = ("program", "workload", "upload_time", "station")

Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]


class RefusalError(Exception):
    """Raised to refuse an HTTP request. The client gets the `status` code, and the message as JSON."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


@web.middleware
async def _errors_as_json(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except RefusalError as refusal:
        return web.json_response({"error": str(refusal)}, status=refusal.status)
    except web.HTTPException as error:
        mend = (
            f"a body may have up to {MAX_BODY:,} bytes"
            if error.status == 413
            else "use GET /prices or POST /tasks"
        )
        return web.json_response({"error": f"{error.reason}; {mend}"}, status=error.status)


async def _body(request: web.Request) -> dict[str, object]:
    try:
        body = json.loads(await asyncio.wait_for(request.read(), _BODY_TIMEOUT))
    except TimeoutError:
        raise RefusalError(408, "the body did not arrive in time") from None
    except (ValueError, RecursionError, ConnectionError, HttpProcessingError, web.RequestPayloadError):
        raise RefusalError(400, 'the body must be JSON, such as {"program": "face"}') from None
    if not isinstance(body, dict) or not isinstance(body.get("program"), str):
        raise RefusalError(422, 'the body must name a program, as in {"program": "face"}')
    if (unknown := next((key for key in body if key not in _KEYS), None)) is not None:
        raise RefusalError(422, f"unknown key '{unknown:.60}'; {suggest(unknown, _KEYS)}")
    return body


def _bounded(body: dict[str, object], key: str, kind: Kind, most: float) -> float | None:
    if body.get(key) is None:
        return None
    try:
        value = quantity(body[key], kind, "non-negative")
    except ValueError as error:
        raise RefusalError(422, f"{key}: {error}") from None
    if value > most:
        raise RefusalError(422, f"{key}: {in_full(value)} is above the limit of {in_full(most)}")
    return value


def _find(what: str, name: object, index: dict[str, int]) -> int:
    if not isinstance(name, str):
        raise RefusalError(422, f"{what}: name one; {suggest('', index)}")
    if name not in index:
        raise RefusalError(404, f"no {what} is named '{name:.60}'; {suggest(name[:60], index)}")
    return index[name]


def make_app(live: LiveStation, max_in_flight: int) -> web.Application:
    programs = {name: j for j, name in enumerate(live.scenario.catalogue.names)}
    stations = {name: number for number, name in enumerate(live.scenario.layout.names)}

    def catch_up() -> None:
        if live.stopped:
            raise RefusalError(503, "the server is stopping")
        live.catch_up()

    async def prices(request: web.Request) -> web.Response:
        catch_up()
        return web.json_response(live.prices())

    async def tasks(request: web.Request) -> web.Response:
        body = await _body(request)
        program = _find("program", body["program"], programs)
        number = (
            _find("station", body.get("station"), stations) if len(stations) > 1 or "station" in body else 0
        )
        catch_up()
        if error := live.disk_error:
            raise RefusalError(
                507, f"records cannot be written ({error.strerror}); none is lost, so try again later"
            )
        station = live.world.stations[number]
        workload = _bounded(body, "workload", "cycles", MAX_SECONDS * station.frequency)
        upload_time = _bounded(body, "upload_time", "time", MAX_SECONDS) or 0.0
        if program not in station.offers:
            live.miss(number, program)
            why = (
                "the station is down"
                if not station.up
                else "still installing"
                if program in station.wanted
                else "not cached"
            )
            raise RefusalError(409, f"'{body['program']}' is not on offer: {why}")
        if len(live.waiting) >= max_in_flight or not live.has_room(number):
            raise RefusalError(429, "too many tasks are in flight; try again when some have finished")
        if (row := await live.offload(number, program, workload, upload_time)) is None:
            raise RefusalError(503, "the server stopped before the task finished")
        return web.json_response(row)

    app = web.Application(client_max_size=MAX_BODY, middlewares=[_errors_as_json])
    app.add_routes([web.get("/prices", prices), web.post("/tasks", tasks)])
    return app
