"""The operator's routes at a key API: the keys that wait there, and scripted faults."""

import uuid
from datetime import UTC, datetime
from typing import Annotated

from aiohttp import web
from pydantic import BaseModel, ConfigDict, Field

from qke.common.delivery.audit import Entry
from qke.common.delivery.keeper import Keeper
from qke.common.delivery.requests import parse
from qke.common.delivery.script import Script
from qke.common.errors import InputError, NoKey
from qke.common.keys.state import Selection, spell
from qke.common.transport import tls
from qke.common.transport.http import json_error

MOST_LISTED = 1000
_LAST_DATE = datetime(9999, 1, 1, tzinfo=UTC).timestamp()


class _Selection(BaseModel):
    # A misspelt filter must not select everything.
    model_config = ConfigDict(extra="forbid")

    master: str | None = None
    slave: str | None = None
    key_IDs: Annotated[list[uuid.UUID], Field(max_length=MOST_LISTED)] = []
    all: bool = False


def operator_routes(keeper: Keeper, script: Script | None = None) -> list[web.RouteDef]:
    async def answer(request: web.Request) -> web.Response:
        caller, route = tls.peer_of(request.transport), request.match_info["route"]
        if caller.role != "operator":
            cause = "this certificate is not the operator's"
            keeper.audit.refusal(Entry(caller.name[:64]), route, 401, cause)
            return json_error(401, cause)
        try:
            if route not in ("waiting", "discard"):
                if script is None:
                    return json_error(404, "only a link from `qke init --for-tests` has a script")
                return await script.obey(request, route)
            asked = await parse(request, _Selection, dict(request.query))
            key_ids = [key_id.bytes for key_id in asked.key_IDs]
            selection = Selection(asked.master, asked.slave, key_ids)
            if route == "waiting":
                return _waiting(keeper, selection)
            if not (asked.all or asked.master or asked.slave or key_ids):
                raise InputError("name keys, a master or a slave, or else all")
            keys, bits = await keeper.discard(selection)
        except (InputError, NoKey) as error:
            return json_error(503 if isinstance(error, NoKey) else 400, str(error))
        return web.json_response({"discarded_keys": keys, "discarded_bits": bits})

    return [web.post("/api/v1/operator/{route:waiting|discard|fail|unfired|reset}", answer)]


def _waiting(keeper: Keeper, selection: Selection) -> web.Response:
    waiting = keeper.room.store.waiting
    pairs = [
        {"master": names[0], "slave": names[1], "bits": bits}
        for names, bits in waiting.backlog.bits.most_common()
        if len(names) == 2 and selection.has_pair(*names)
    ]
    keys = [
        {
            "key_ID": spell(key.key_id),
            "master": key.master,
            "slave": key.slave,
            "bits": len(key.key),
            "expires": f"{datetime.fromtimestamp(min(key.expires, _LAST_DATE), UTC):%FT%TZ}",
        }
        for key in waiting.select(selection, MOST_LISTED)
    ]
    return web.json_response({"pairs": pairs[:MOST_LISTED], "keys": keys})
