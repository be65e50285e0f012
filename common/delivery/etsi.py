"""The key delivery API of ETSI GS QKD 014 v1.1.1. Clause numbers are the standard's."""

import base64
import ssl
from contextlib import AbstractAsyncContextManager
from urllib.parse import unquote

from aiohttp import web

from qke.common.bits import Bits
from qke.common.certificates.authority import RESERVED
from qke.common.delivery import requests
from qke.common.delivery.audit import Entry
from qke.common.delivery.delivery import Delivery, NoKey
from qke.common.delivery.operator import operator_routes
from qke.common.errors import InputError, QkeError
from qke.common.keys.state import spell
from qke.common.log import Log
from qke.common.protocol.draws import KeysNotFound, KeysWithheld, NotTheRecipient
from qke.common.settings import SAE_ID_RULE, PartyConfig, is_sae_id
from qke.common.transport import tls
from qke.common.transport.http import json_error, serve_http

NOT_FOUND = "one or more keys specified are not found on KME"
# HEAD is left out where it would waste key.
_METHODS = {"status": ("GET", "HEAD"), "enc_keys": ("GET", "POST"), "dec_keys": ("GET", "POST")}
_KEY_HEADERS = {"Content-Type": "application/json; charset=utf-8", "Cache-Control": "no-store"}


class _Unauthorised(QkeError):
    pass


def serve_keys(
    config: PartyConfig, delivery: Delivery, log: Log
) -> AbstractAsyncContextManager[None]:
    app = web.Application(client_max_size=requests.MAX_BODY_BYTES)
    app.add_routes(operator_routes(delivery))
    app.router.add_route("*", r"/{path:[\s\S]*}", _KeyApi(delivery).answer)
    context = tls.context(
        config, server=True, oldest=ssl.TLSVersion.TLSv1_2, log=log, site_ca=config.app_ca
    )
    return serve_http(app, config.api_listen, "api_listen", context)


class _KeyApi:
    def __init__(self, delivery: Delivery) -> None:
        self._delivery = delivery

    async def answer(self, request: web.Request) -> web.Response:
        route, partner = _route(request)
        caller = tls.peer_of(request.transport)
        entry = Entry(caller.name[:64], partner if is_sae_id(partner) else "")
        try:
            if caller.role != "app":
                raise _Unauthorised("this certificate is not an application's")
            self._check_pair(caller.name, partner)
            if route == "status":
                return self._status(entry)
            serve = self._enc_keys if route == "enc_keys" else self._dec_keys
            return _container(await serve(request, entry))
        except InputError as error:
            status, cause = 400, str(error)
        except KeysWithheld:
            status, cause = 400, "a key was drawn before require_epsilon came into force; draw anew"
        except KeysNotFound:
            status, cause = 400, NOT_FOUND
        except _Unauthorised as error:
            status, cause = 401, str(error)
        except NotTheRecipient:
            status, cause = 401, "the caller is not the named recipient of every key"
        except NoKey as error:
            status, cause = 503, str(error)
        self._delivery.audit.refusal(entry, route, status, cause)
        return json_error(status, cause)

    def _check_pair(self, caller: str, partner: str) -> None:
        if not is_sae_id(caller) or caller.lower() in RESERVED:
            raise _Unauthorised(
                "the certificate needs one common name, which is an SAE ID and no service's name"
            )
        listed = self._delivery.partners
        if listed is not None and caller not in listed:
            raise _Unauthorised("the caller is not among this side's `applications`")
        if not is_sae_id(partner):
            raise InputError(f"the path must name the other application: {SAE_ID_RULE}")
        if caller == partner:
            raise InputError("the path must name the other application, not the caller")
        if listed is not None and partner not in listed[caller]:
            names = ", ".join(map(repr, sorted(listed[caller])[:8]))
            raise InputError(f"{partner!r} is not a partner of the caller, whose list has {names}")

    def _status(self, entry: Entry) -> web.Response:
        delivery, size = self._delivery, requests.KEY_SIZE
        capacity = min(delivery.capacity_bits // size, 2**31 - 1)
        stored = delivery.stored_bits() // size
        return web.json_response(
            {
                "source_KME_ID": delivery.role,
                "target_KME_ID": "bob" if delivery.role == "alice" else "alice",
                "master_SAE_ID": entry.application,
                "slave_SAE_ID": entry.partner,
                "key_size": size,
                "stored_key_count": min(stored, capacity),
                "max_key_count": capacity,
                "max_key_per_request": requests.MAX_KEYS_A_REQUEST,
                "max_key_size": requests.MAX_KEY_SIZE,
                "min_key_size": requests.MIN_KEY_SIZE,
                "max_SAE_ID_count": 0,
            }
        )

    async def _enc_keys(self, request: web.Request, entry: Entry) -> dict[bytes, Bits]:
        wanted = await requests.read_key_request(request)
        entry.sizes = [wanted.size] * wanted.number
        if wanted.size % 8:
            raise InputError("size shall be a multiple of 8")
        if wanted.extension_mandatory:
            raise InputError("not all extension_mandatory parameters are supported")
        if wanted.additional_slave_SAE_IDs:
            raise InputError("additional_slave_SAE_IDs is not supported: max_SAE_ID_count is 0")
        return await self._delivery.draw(
            entry.application, entry.partner, wanted.size, wanted.number
        )

    async def _dec_keys(self, request: web.Request, entry: Entry) -> dict[bytes, Bits]:
        entry.key_ids = key_ids = await requests.read_key_ids(request)
        if len(set(key_ids)) != len(key_ids):
            raise InputError("a key_ID is listed twice")
        return await self._delivery.collect(entry.partner, entry.application, key_ids)


def _route(request: web.Request) -> tuple[str, str]:
    """The route, and the SAE ID before it. Clients that join URLs leave spare slashes anywhere."""
    match [unquote(part) for part in request.rel_url.raw_path.split("/") if part]:
        case ["api", "v1", "keys", *partner, route] if route in _METHODS and len(partner) < 2:
            if request.method not in _METHODS[route]:
                raise web.HTTPMethodNotAllowed(request.method, _METHODS[route])
            return route, "".join(partner)
    raise web.HTTPNotFound


def _container(keys: dict[bytes, Bits]) -> web.Response:
    """Clause 6.3."""
    # Neither a UUID nor base64 needs escaping.
    entries = ", ".join(
        f'{{"key_ID": "{spell(key_id)}", "key": "{base64.b64encode(key.data).decode()}"}}'
        for key_id, key in keys.items()
    )
    return web.Response(body=f'{{"keys": [{entries}]}}'.encode(), headers=_KEY_HEADERS)
