"""`qke keys take` and `get` for applications, `waiting` and `discard` for the operator."""

import asyncio
import base64
import json
import os
import uuid
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from qke.cli.columns import columns
from qke.cli.link_folder import key_client, service_address
from qke.common.delivery.client import OperatorClient, credentials_in
from qke.common.delivery.etsi import NOT_FOUND
from qke.common.delivery.operator import MOST_LISTED
from qke.common.errors import InputError


def run(arguments: Namespace) -> int:
    if arguments.action in ("waiting", "discard"):
        answer = asyncio.run(_operate(arguments))
        print(json.dumps(answer) if arguments.json else _describe(answer))
        return 0
    if arguments.out:
        with _new_private_file(arguments.out) as file:
            keys = asyncio.run(_fetch(arguments))
            file.write(b"".join(keys.values()))
    else:
        keys = asyncio.run(_fetch(arguments))
    entries = [
        {"key_ID": key_id} | ({} if arguments.out else {"key": base64.b64encode(key).decode()})
        for key_id, key in keys.items()
    ]
    if arguments.json:
        print(json.dumps({"keys": entries}))
    else:
        print("\n".join(" ".join(entry.values()) for entry in entries))
    return 0


async def _fetch(arguments: Namespace) -> dict[str, bytes]:
    folder, side = arguments.folder, arguments.side
    address = service_address(folder, side, "api", arguments.api)
    async with key_client(folder, side, address, arguments.app, arguments.other) as client:
        if arguments.action == "take":
            return await client.take(arguments.number, arguments.size)
        try:
            return await client.get([_key_id(text) for text in arguments.key_ids])
        except InputError as error:
            if str(error) != NOT_FOUND:
                raise
            raise InputError(
                f"{error}: a key is collected once, before it expires, on the side that did not "
                "draw it; check --side and --from"
            ) from None


async def _operate(arguments: Namespace) -> dict[str, Any]:
    selection = {"master": arguments.master, "slave": arguments.slave}
    if arguments.action == "discard":
        key_ids = [_key_id(text) for text in arguments.key_ids or ()]
        if arguments.all == bool(key_ids or arguments.master or arguments.slave):
            raise InputError("choose the keys with --id, --from and --for, or else give --all")
        selection |= {"key_IDs": key_ids, "all": arguments.all}
    address = service_address(arguments.folder, arguments.side, "api", arguments.api)
    credentials = credentials_in(arguments.folder / "operator", "operator")
    async with OperatorClient(address, credentials) as client:
        return await client.ask(arguments.action, selection)


def _describe(answer: dict[str, Any]) -> str:
    if "discarded_keys" in answer:
        return f"Discarded {answer['discarded_keys']:,} key(s), {answer['discarded_bits']:,} bits."
    if not answer["keys"]:
        return "No key is waiting."
    tables = [
        columns(("key_ID", "master", "slave", "bits", "expires"), answer["keys"]),
        columns(("master", "slave", "bits"), answer["pairs"]),
    ]
    if len(answer["keys"]) == MOST_LISTED:
        tables.insert(1, f"Those are the oldest {MOST_LISTED:,}. The totals count all.")
    return "\n\n".join(tables)


def _key_id(text: str) -> str:
    try:
        return str(uuid.UUID(text.strip()))
    except ValueError:
        # Not quoted, since it may be the key that was printed beside the ID.
        raise InputError(
            "a KEY_ID is not a UUID; give only the first word of each line of `qke keys take`"
        ) from None


@contextmanager
def _new_private_file(path: Path) -> Iterator[BinaryIO]:
    """Opened before the request, so that no key is lost to a path that cannot be written."""
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    except OSError as error:
        raise InputError(f"cannot create {path} ({error.strerror}); name another file") from None
    try:
        with os.fdopen(descriptor, "wb") as file:
            yield file
    except BaseException:
        path.unlink()
        raise
