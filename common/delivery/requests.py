"""The requests of ETSI GS QKD 014, as clients send them. Clause numbers are the standard's."""

import functools
import json
import re
import uuid
from collections.abc import Iterable
from typing import Annotated, Any, TypeVar
from urllib.parse import parse_qsl

from aiohttp import web
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from qke.common.errors import InputError
from qke.common.transport.http import bad_request

KEY_SIZE, MIN_KEY_SIZE, MAX_KEY_SIZE = 256, 8, 65_536
MAX_KEYS_A_REQUEST = 128
MAX_BODY_BYTES = 1 << 16

Body = TypeVar("Body", bound=BaseModel)
# Other vendors' spellings, in lower case and without punctuation.
_SPELLINGS = {"number": "number", "size": "size", "keysize": "size"}
_NO_KEY_IDS = 'name the keys, with ?key_ID=ID or the body {"key_IDs": [{"key_ID": "ID"}]}'
# What most clients send is read without the general parser.
_USUAL_QUERY = re.compile(r"((number|size)=[0-9]{1,5}(&|$)){0,2}")
_ONE_KEY_ID = re.compile(r"key_ID=([0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12})")
Extensions = list[dict[str, Any]] | dict[str, Any] | None


class KeyRequest(BaseModel):
    """Clause 6.2. Some clients send an extension without its array."""

    model_config = ConfigDict(extra="allow", frozen=True)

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
    if not request.body_exists and _USUAL_QUERY.fullmatch(text := request.rel_url.raw_query_string):
        return _usual_request(text)
    query = _fields(request.query.items())
    wanted = await parse(request, KeyRequest, query)
    for name, value in (*query.items(), *(wanted.model_extra or {}).items()):
        if name not in KeyRequest.model_fields and _may_ask_for_more(wanted, name, value):
            raise InputError(f"{name[:64]!r} is no parameter; use size, in bits, and number")
    return wanted


@functools.lru_cache(maxsize=64)
def _usual_request(query: str) -> KeyRequest:
    """An application asks the same again and again."""
    try:
        return KeyRequest.model_validate(_fields(parse_qsl(query)))
    except ValidationError as error:
        raise bad_request(error) from None


async def read_key_ids(request: web.Request) -> list[bytes]:
    if not request.body_exists and (one := _ONE_KEY_ID.fullmatch(request.rel_url.raw_query_string)):
        return [bytes.fromhex(one[1].replace("-", ""))]
    lists = (ids for name, ids in request.query.items() if _plain(name) in ("keyid", "keyids"))
    entries = [{"key_ID": key_id.strip()} for ids in lists for key_id in ids.split(",")]
    if not (entries or request.body_exists):
        raise InputError(_NO_KEY_IDS)
    wanted = await parse(request, _KeyIds, {"key_IDs": entries} if entries else {})
    return [entry.key_ID.bytes for entry in wanted.key_IDs]


async def parse(request: web.Request, kind: type[Body], query: dict[str, Any]) -> Body:
    """The query and the body together. Where both give a field, they must agree."""
    try:
        body = await request.read() if request.body_exists else b""
        if not body.strip():
            return kind.model_validate(query)
        # The outermost object ends last, and only its pairs show a name that is given twice.
        objects: list[list[tuple[str, Any]]] = []

        def keep(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
            objects.append(pairs)
            return dict(pairs)

        if isinstance(fields := json.loads(body, object_pairs_hook=keep), dict):
            fields = _fields(objects[-1])
        posted = kind.model_validate_json(json.dumps(fields), strict=True)
        if not query:
            return posted
        queried = kind.model_validate(query)
    except ValidationError as error:
        raise bad_request(error) from None
    except InputError:
        raise
    except (ValueError, RecursionError, web.RequestPayloadError):
        raise InputError("the request's body is not JSON") from None
    except web.HTTPRequestEntityTooLarge:
        raise InputError(f"the request is larger than {MAX_BODY_BYTES} bytes") from None
    given = {name: getattr(queried, name) for name in query if name in kind.model_fields}
    for name in sorted(posted.model_fields_set & given.keys()):
        if getattr(posted, name) != given[name]:
            raise InputError(f"the query and the body differ in {name}")
    return posted.model_copy(update=given)


def _may_ask_for_more(wanted: KeyRequest, name: str, value: object) -> bool:
    """An unknown field is ignored, unless its name or its value suggests another amount of key."""
    served = {
        "byte": wanted.size // 8,
        "size|len|bit": wanted.size,
        "num|count|amount|quantity": wanted.number,
    }
    if isinstance(value, dict | list):
        return any(re.search(words, f"{name} {value}".lower()) for words in served)
    if not (digits := re.fullmatch(r"(\d{1,7})(\.0*| ?b[a-z]*)?", str(value).strip().lower())):
        return False
    for words, amount in served.items():
        if re.search(words, name.lower()):
            return digits[0] != str(amount)
    return int(digits[1]) > wanted.size and int(digits[1]) % 8 == 0


def _fields(pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    """By the standard's names, and without the nulls."""
    fields: dict[str, Any] = {}
    for spelling, value in pairs:
        name = _SPELLINGS.get(_plain(spelling), spelling)
        if value is not None and fields.setdefault(name, value) != value:
            raise InputError(f"{name[:64]!r} is given twice, with different values")
    return fields


def _plain(name: str) -> str:
    return name.strip().lower().replace("_", "").replace("-", "")
