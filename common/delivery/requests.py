"""The requests of ETSI GS QKD 014, as clients send them. Clause numbers are the standard's."""

import json
import uuid
from typing import Annotated, Any, TypeVar

from aiohttp import web
from pydantic import BaseModel, Field, ValidationError

from qke.common.errors import InputError
from qke.common.transport.http import bad_request

KEY_SIZE, MIN_KEY_SIZE, MAX_KEY_SIZE = 256, 8, 65_536
MAX_KEYS_A_REQUEST = 128
MAX_BODY_BYTES = 1 << 16

Body = TypeVar("Body", bound=BaseModel)
Extensions = list[dict[str, Any]] | dict[str, Any] | None


class KeyRequest(BaseModel):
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


async def read_key_request(request: web.Request) -> KeyRequest:
    for name in ("number", "size"):
        if len(set(request.query.getall(name, []))) > 1:
            raise InputError(f"{name} is given twice, with different values")
    return await parse(request, KeyRequest, dict(request.query))


async def read_key_ids(request: web.Request) -> list[bytes]:
    entries = [{"key_ID": key_id} for key_id in request.query.getall("key_ID", [])]
    wanted = await parse(request, _KeyIds, {"key_IDs": entries} if entries else {})
    return [entry.key_ID.bytes for entry in wanted.key_IDs]


async def parse(request: web.Request, kind: type[Body], query: dict[str, Any]) -> Body:
    """The query and a POST's body together. Where both give a field, they must agree."""
    try:
        body = await request.read() if request.method == "POST" else b""
        if not body.strip():
            return kind.model_validate(query)
        fields = json.loads(body)
        if isinstance(fields, dict):
            fields = {name: value for name, value in fields.items() if value is not None}
        posted = kind.model_validate_json(json.dumps(fields), strict=True)
        if not query:
            return posted
        queried = kind.model_validate(query)
    except ValidationError as error:
        raise bad_request(error) from None
    except (ValueError, RecursionError, web.RequestPayloadError):
        raise InputError("the request's body is not JSON") from None
    except web.HTTPRequestEntityTooLarge:
        raise InputError(f"the request is larger than {MAX_BODY_BYTES} bytes") from None
    given = {name: getattr(queried, name) for name in queried.model_fields_set}
    for name in sorted(posted.model_fields_set & given.keys()):
        if getattr(posted, name) != given[name]:
            raise InputError(f"the query and the body differ in {name}")
    return posted.model_copy(update=given)
