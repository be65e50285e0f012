"""The key delivery API of ETSI GS QKD 014 v1.1.1. Clause numbers are the standard's."""

import base64
import ssl
from collections.abc import Sequence
from contextlib import AbstractAsyncContextManager
from pathlib import Path
from urllib.parse import unquote

from aiohttp import web

from qke.common.certificates.authority import RESERVED
from qke.common.delivery import requests
from qke.common.delivery.audit import Audit, Entry
from qke.common.delivery.script import Script
from qke.common.delivery.service import Keys, KeyService
from qke.common.errors import InputError, KeysNotFound, NoKey, Unauthorised
from qke.common.keys.state import spell
from qke.common.settings import SAE_ID_RULE, Address, Credentials, is_sae_id
from qke.common.transport import tls
from qke.common.transport.http import json_error, serve_http

NOT_FOUND = "one or more keys specified are not found on KME"
# HEAD is left out where it would waste key.
_METHODS = {"status": ("GET", "HEAD"), "enc_keys": ("GET", "POST"), "dec_keys": ("GET", "POST")}
_KEY_HEADERS = {"Content-Type": "application/json; charset=utf-8", "Cache-Control": "no-store"}


def serve_keys(
    service: KeyService,
    audit: Audit,
    address: Address,
    credentials: Credentials,
    site_ca: Path | None = None,
    other_routes: Sequence[web.RouteDef] = (),
    script: Script | None = None,
) -> AbstractAsyncContextManager[None]:
    honest = _KeyApi(service, audit).answer

    async def scripted(request: web.Request) -> web.StreamResponse:
        if script and tls.peer_of(request.transport).role == "app":
            return await script.answer(request, _route(request)[0], honest)
        return await honest(request)

    app = web.Application(client_max_size=requests.MAX_BODY_BYTES)
    app.add_routes(other_routes)
    app.router.add_route("*", r"/{path:[\s\S]*}", scripted if script else honest)
    context = tls.context(
        credentials, server=True, oldest=ssl.TLSVersion.TLSv1_2, log=audit.log, site_ca=site_ca
    )
    return serve_http(app, address, "api_listen", context)


class _KeyApi:
    def __init__(self, service: KeyService, audit: Audit) -> None:
        self._service = service
        self._audit = audit

    async def answer(self, request: web.Request) -> web.Response:
        route, partner = _route(request)
        caller = tls.peer_of(request.transport)
        entry = Entry(caller.name[:64], partner if is_sae_id(partner) else "")
        try:
            if caller.role != "app":
                raise Unauthorised("this certificate is not an application's")
            self._check_pair(caller.name, partner)
            if route == "status":
                return await self._status(entry)
            serve = self._enc_keys if route == "enc_keys" else self._dec_keys
            return _container(await serve(request, entry))
        except InputError as error:
            status, cause = 400, str(error)
        except KeysNotFound:
            status, cause = 400, NOT_FOUND
        except Unauthorised as error:
            status, cause = 401, str(error)
        except NoKey as error:
            status, cause = 503, str(error)
        self._audit.refusal(entry, route, status, cause)
        return json_error(status, cause)

    def _check_pair(self, caller: str, partner: str) -> None:
        if not is_sae_id(caller) or caller.lower() in RESERVED:
            raise Unauthorised(
                "the certificate needs one common name, which is an SAE ID and no service's name"
            )
        if not is_sae_id(partner):
            raise InputError(f"the path must name the other application: {SAE_ID_RULE}")
        if caller == partner:
            raise InputError("the path must name the other application, not the caller")
        self._service.admit(caller, partner)

    async def _status(self, entry: Entry) -> web.Response:
        stock, size = await self._service.stock(entry.application, entry.partner), requests.KEY_SIZE
        capacity = min(stock.capacity_bits // size, 2**31 - 1)
        extension = {
            **stock.notes,
            **({"qke_requires_epsilon": True} if stock.requires_epsilon else {}),
        }
        return web.json_response(
            {
                "source_KME_ID": stock.source_kme_id,
                "target_KME_ID": stock.target_kme_id,
                "master_SAE_ID": entry.application,
                "slave_SAE_ID": entry.partner,
                "key_size": size,
                "stored_key_count": min(stock.stored_bits // size, capacity),
                "max_key_count": capacity,
                "max_key_per_request": requests.MAX_KEYS_A_REQUEST,
                "max_key_size": requests.MAX_KEY_SIZE,
                "min_key_size": requests.MIN_KEY_SIZE,
                "max_SAE_ID_count": 0,
            }
            | ({"status_extension": extension} if extension else {})
        )

    async def _enc_keys(self, request: web.Request, entry: Entry) -> Keys:
        wanted = await requests.read_key_request(request)
        entry.sizes = [wanted.size] * wanted.number
        if wanted.size % 8:
            raise InputError("size shall be a multiple of 8")
        if wanted.extension_mandatory:
            raise InputError("not all extension_mandatory parameters are supported")
        if wanted.additional_slave_SAE_IDs:
            raise InputError("additional_slave_SAE_IDs is not supported: max_SAE_ID_count is 0")
        return await self._service.draw(
            entry.application, entry.partner, wanted.size, wanted.number
        )

    async def _dec_keys(self, request: web.Request, entry: Entry) -> Keys:
        entry.key_ids = key_ids = await requests.read_key_ids(request)
        if len(set(key_ids)) != len(key_ids):
            raise InputError("a key_ID is listed twice")
        return await self._service.collect(entry.partner, entry.application, key_ids)


def _route(request: web.Request) -> tuple[str, str]:
    """The route, and the SAE ID before it. Clients that join URLs leave spare slashes anywhere."""
    match [unquote(part) for part in request.rel_url.raw_path.split("/") if part]:
        case ["api", "v1", "keys", *partner, route] if route in _METHODS and len(partner) < 2:
            if request.method not in _METHODS[route]:
                raise web.HTTPMethodNotAllowed(request.method, _METHODS[route])
            return route, "".join(partner)
    raise web.HTTPNotFound


def _container(keys: Keys) -> web.Response:
    """Clause 6.3."""
    # Neither a UUID nor base64 needs escaping.
    entries = ", ".join(
        f'{{"key_ID": "{spell(key_id)}", "key": "{base64.b64encode(key.data).decode()}"}}'
        for key_id, key in keys.items()
    )
    return web.Response(body=f'{{"keys": [{entries}]}}'.encode(), headers=_KEY_HEADERS)
