"""Scripted faults of a key API, for testing applications. Only a link made for tests has them."""

import asyncio
import json
from typing import Annotated, Literal, Self

from aiohttp import web
from pydantic import BaseModel, ConfigDict, Field, model_validator

from qke.common.delivery.requests import parse
from qke.common.errors import InputError
from qke.common.log import Log
from qke.common.transport.http import Handler, json_error

_MOST_FAULTS = 1000
_LONGEST_WAIT = 3600.0
_LOOK_SECONDS = 0.1


class Fault(BaseModel):
    """What befalls the next `count` requests. With no effect named, it is the status 503."""

    model_config = ConfigDict(extra="forbid")

    status: Annotated[int, Field(ge=400, le=599)] | None = None
    delay: Annotated[float, Field(ge=0, le=_LONGEST_WAIT)] = 0.0  # before any other effect
    empty: bool = False  # as if the pool were
    silent: bool = False  # nothing is done or said, until the client hangs up
    lost: bool = False  # the request is served, and the connection breaks before its answer
    count: Annotated[int, Field(ge=1, le=10**9)] = 1
    route: Literal["status", "enc_keys", "dec_keys"] | None = None

    @model_validator(mode="after")
    def _has_one_effect(self) -> Self:
        effects = [self.status, self.empty, self.silent, self.lost]
        if sum(map(bool, effects)) > 1:
            raise ValueError("give at most one of status, empty, silent and lost")
        if not (any(effects) or self.delay):
            self.status = 503
        return self

    def strikes(self, route: str) -> bool:
        # A key that waits for collection has left the pool already.
        return self.route in (None, route) and not (self.empty and route == "dec_keys")


class Script:
    """The faults that are still to come, in order."""

    def __init__(self, log: Log) -> None:
        log.event("notice", "this link is for tests: its operator can make the key API fail")
        self._log = log
        self._faults: list[Fault] = []

    async def answer(self, request: web.Request, route: str, honest: Handler) -> web.StreamResponse:
        """An application's request, after the first fault that fits it."""
        fault = next((fault for fault in self._faults if fault.strikes(route)), None)
        if fault is None:
            return await honest(request)
        effects = fault.model_dump(exclude_defaults=True, exclude={"count", "route"})
        self._log.event("scripted", f"scripted fault at {route}: {effects}", **effects)
        fault.count -= 1
        self._faults = [fault for fault in self._faults if fault.count]
        await asyncio.sleep(fault.delay)
        if fault.status:
            return json_error(fault.status, "a scripted failure")
        if fault.empty and route == "enc_keys":
            return json_error(503, "the pool is empty, as scripted")
        while fault.silent and request.transport:
            await asyncio.sleep(_LOOK_SECONDS)
        response = web.Response() if fault.silent else await honest(request)
        if fault.lost and request.transport:
            request.transport.abort()
        if fault.empty and isinstance(response, web.Response) and response.status == 200:
            return web.json_response(json.loads(response.text or "") | {"stored_key_count": 0})
        return response

    async def obey(self, request: web.Request, order: str) -> web.Response:
        """The operator's `fail`, `unfired` or `reset`."""
        if order == "fail":
            fault = await parse(request, Fault, dict(request.query))
            if len(self._faults) >= _MOST_FAULTS:
                raise InputError(f"{_MOST_FAULTS:,} faults wait already; reset the script")
            self._faults.append(fault)
        unfired = [
            fault.model_dump(exclude_defaults=True) | {"count": fault.count}
            for fault in self._faults
        ]
        if order == "reset":
            self._faults = []
        return web.json_response({"unfired": unfired})
