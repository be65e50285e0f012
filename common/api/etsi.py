"""The key delivery API of ETSI GS QKD 014 v1.1.1. Clause numbers are the standard's."""

import base64
import json
import ssl
import uuid
from contextlib import AbstractAsyncContextManager
from typing import Annotated, Any, TypeVar

from aiohttp import web
from pydantic import BaseModel, Field, ValidationError

from qke.common.api.delivery import Delivery, NoKey
from qke.common.bits import Bits
from qke.common.errors import InputError
from qke.common.network import tls
from qke.common.network.http import Handler, bad_request, json_error, serve_http
from qke.common.protocol.draws import KeysNotFound, NotTheRecipient
from qke.common.settings import PartyConfig

KEY_SIZE, MIN_KEY_SIZE, MAX_KEY_SIZE = 256, 8, 65_536
MAX_KEYS_A_REQUEST = 128
NOT_FOUND = "one or more keys specified are not found on KME"
_MAX_BODY_BYTES = 1 << 16

Body = TypeVar("Body", bound=BaseModel)
Extensions = list[dict[str, Any]] | dict[str, Any] | None


class _KeyRequest(BaseModel):
    """Clause 6.2. Some clients send an extension without its array."""

    number: Annotated[int, Field(ge=1, le=MAX_KEYS_A_REQUEST)] = 1
    size: Annotated[int, Field(gt=0, le=MAX_KEY_SIZE)] = KEY_SIZE
    additional_slave_SAE_IDs: list[str] | None = None
    extension_mandatory: Extensions = None
    extension_optional: Extensions = None


class _KeyId(BaseModel):
    key_ID: uuid.UUID


class _KeyIds(BaseModel):
    """Clause 6.4."""

    key_IDs: Annotated[list[_KeyId], Field(min_length=1, max_length=MAX_KEYS_A_REQUEST)]


def serve_keys(config: PartyConfig, delivery: Delivery) -> AbstractAsyncContextManager[None]:
    async def status(request: web.Request) -> web.Response:
        master, slave = _parties(request)
        state, capacity = delivery.store.state, min(delivery.capacity_bits // KEY_SIZE, 2**31 - 1)
        return web.json_response(
            {
                "source_KME_ID": delivery.role,
                "target_KME_ID": "bob" if delivery.role == "alice" else "alice",
                "master_SAE_ID": master,
                "slave_SAE_ID": slave,
                "key_size": KEY_SIZE,
                "stored_key_count": min(state.level(delivery.role) // KEY_SIZE, capacity),
                "max_key_count": capacity,
                "max_key_per_request": MAX_KEYS_A_REQUEST,
                "max_key_size": MAX_KEY_SIZE,
                "min_key_size": MIN_KEY_SIZE,
                "max_SAE_ID_count": 0,
            }
        )

    async def enc_keys(request: web.Request) -> web.Response:
        master, slave = _parties(request)
        wanted = await _parse(request, _KeyRequest, dict(request.query))
        if wanted.size % 8:
            raise InputError("size shall be a multiple of 8")
        if wanted.extension_mandatory:
            raise InputError("not all extension_mandatory parameters are supported")
        if wanted.additional_slave_SAE_IDs is not None:
            raise InputError("additional_slave_SAE_IDs is not supported: max_SAE_ID_count is 0")
        return _container(await delivery.draw(master, slave, wanted.size, wanted.number))

    async def dec_keys(request: web.Request) -> web.Response:
        slave, master = _parties(request)
        query = {"key_IDs": [{"key_ID": key_id} for key_id in request.query.getall("key_ID", [])]}
        key_ids = [entry.key_ID.bytes for entry in (await _parse(request, _KeyIds, query)).key_IDs]
        if len(set(key_ids)) != len(key_ids):
            raise InputError("a key_ID is listed twice")
        return _container(await delivery.collect(master, slave, key_ids))

    app = web.Application(middlewares=[_errors_as_json], client_max_size=_MAX_BODY_BYTES)
    # A client's base URL may end in a slash. HEAD is left out, because it would waste key.
    prefix = "/api/v1/keys/{other}{slashes:/+}"
    app.router.add_get(f"{prefix}status", status)
    for handler in (enc_keys, dec_keys):
        for method in ("GET", "POST"):
            app.router.add_route(method, prefix + handler.__name__, handler)
    context = tls.context(config, server=True, oldest=ssl.TLSVersion.TLSv1_2)
    return serve_http(app, config.api_listen, "api_listen", context)


@web.middleware
async def _errors_as_json(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        if tls.peer_of(request.get_extra_info("peercert"))[0] != "app":
            return json_error(401, "this certificate is not an application's")
        return await handler(request)
    except InputError as error:
        return json_error(400, str(error))
    except KeysNotFound:
        return json_error(400, NOT_FOUND)
    except NotTheRecipient:
        return json_error(401, "the caller is not the named recipient of every key")
    except NoKey as error:
        return json_error(503, str(error))
    except web.HTTPRequestEntityTooLarge:
        return json_error(400, f"the request is larger than {_MAX_BODY_BYTES} bytes")


def _parties(request: web.Request) -> tuple[str, str]:
    """The caller, and the application that the path names."""
    caller, other = tls.peer_of(request.get_extra_info("peercert"))[1], request.match_info["other"]
    if len(other) > 64 or not other.isprintable():
        raise InputError("an SAE ID is at most 64 printable characters")
    if caller == other:
        raise InputError("the path must name the other application, not the caller")
    return caller, other


async def _parse(request: web.Request, kind: type[Body], query: dict[str, Any]) -> Body:
    try:
        body = await request.read() if request.method == "POST" else b""
        if not body.strip():
            return kind.model_validate(query)
        fields = json.loads(body)
        if isinstance(fields, dict):
            fields = {name: value for name, value in fields.items() if value is not None}
        return kind.model_validate_json(json.dumps(fields), strict=True)
    except ValidationError as error:
        raise bad_request(error) from None
    except (ValueError, RecursionError, web.RequestPayloadError):
        raise InputError("the request's body is not JSON") from None


def _container(keys: dict[bytes, Bits]) -> web.Response:
    """Clause 6.3."""
    entries = [
        {"key_ID": str(uuid.UUID(bytes=key_id)), "key": base64.b64encode(key.data).decode()}
        for key_id, key in keys.items()
    ]
    return web.json_response({"keys": entries}, headers={"Cache-Control": "no-store"})
