"""`qke keys take` and `get` for applications, and the other actions for the operator."""

import base64
import json
import os
import uuid
from argparse import Namespace
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from qke.cli import flags
from qke.cli.columns import columns
from qke.common.errors import InputError


def add_flags(command: flags.Parser) -> None:
    actions = command.add_actions()

    take = flags.add_command(actions, "take", "draw new keys, and print each with its ID")
    _add_caller(take, side="alice")
    take.add_value(
        "--for", str, "NAME", "who may collect them (the other side's app)", dest="other"
    )
    take.add_value("--number", flags.count, "N", "how many (1)", default=1)
    take.add_value("--size", flags.count, "N", "bits each (256)", default=256)
    _add_output(take)

    get = flags.add_command(actions, "get", "collect keys that the other side has drawn")
    _add_caller(get, side="bob")
    get.add_value("key_ids", str, "KEY_ID", "as `qke keys take` printed it", nargs="+")
    get.add_value("--from", str, "NAME", "who drew them (the other side's app)", dest="other")
    _add_output(get)

    waiting = flags.add_command(actions, "waiting", "list the keys that wait to be collected")
    _add_selection(waiting)

    discard = flags.add_command(actions, "discard", "erase keys that wait to be collected")
    _add_selection(discard)
    discard.add_value(
        "--id", str, "KEY_ID", "this key; may be repeated", dest="key_ids", action="append"
    )
    discard.add_switch("--all", "every key that waits on that side")

    erase = flags.add_command(actions, "erase-withheld", "erase what require_epsilon withholds")
    erase.epilog = "Stop one party for this. Both erase the key when they next connect."
    flags.add_folder(erase)
    erase.add_choice("--side", ("alice", "bob"), "the stopped party (the first that is in DIR)")


def _add_side(command: flags.Parser, side: str) -> None:
    flags.add_folder(command)
    command.add_choice("--side", ("alice", "bob"), f"whose key API to call ({side})", default=side)
    command.add_value(
        "--api",
        str,
        "HOST:PORT",
        "its address (from DIR's configs, or else 127.0.0.1:7402 for alice, 7403 for bob)",
    )


def _add_selection(command: flags.Parser) -> None:
    command.epilog = "It calls the running service with the certificate in DIR/operator."
    _add_side(command, "bob")
    command.add_value("--from", str, "NAME", "those that NAME drew", dest="master")
    command.add_value("--for", str, "NAME", "those that wait for NAME", dest="slave")
    flags.add_json(command)


def _add_caller(command: flags.Parser, side: str) -> None:
    _add_side(command, side)
    command.add_value(
        "--app", str, "NAME", "call with DIR/apps/NAME.crt (alice-app or bob-app, by side)"
    )


def _add_output(command: flags.Parser) -> None:
    command.add_value("--out", Path, "FILE", "write the keys' bytes here, and print only IDs")
    flags.add_json(command)


def run(arguments: Namespace) -> int:
    import asyncio

    if arguments.action == "erase-withheld":
        return _erase_withheld(arguments)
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
    from qke.cli.link_folder import key_client, node_address, service_address
    from qke.common.delivery.etsi import NOT_FOUND

    folder, side = arguments.folder, arguments.side
    address = node_address(folder, arguments.api, arguments.app, "--app")
    if address and not arguments.other:
        raise InputError("in a network, name the partner: --for in take, and --from in get")
    address = address or service_address(folder, side, "api", arguments.api)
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
    from qke.cli.link_folder import node_address, service_address
    from qke.common.delivery.client import OperatorClient, credentials_in

    selection = {"master": arguments.master, "slave": arguments.slave}
    if arguments.action == "discard":
        key_ids = [_key_id(text) for text in arguments.key_ids or ()]
        if arguments.all == bool(key_ids or arguments.master or arguments.slave):
            raise InputError("choose the keys with --id, --from and --for, or else give --all")
        selection |= {"key_IDs": key_ids, "all": arguments.all}
    address = node_address(
        arguments.folder, arguments.api, arguments.slave, "--for"
    ) or service_address(arguments.folder, arguments.side, "api", arguments.api)
    credentials = credentials_in(arguments.folder / "operator", "operator")
    async with OperatorClient(address, credentials) as client:
        return await client.ask(arguments.action, selection)


def _erase_withheld(arguments: Namespace) -> int:
    from qke.cli.commands.status import config_in, party_config
    from qke.common.keys.store import KeyStore

    path = party_config(config_in(arguments.folder, arguments.side)).store
    with closing(KeyStore.open(path)) as store, store.transaction() as state:
        bits = state.withheld.total()
        state.erase_withheld = bits > 0
    news = f"Start {state.role} again. Both parties erase {bits:,} withheld bits as they connect."
    print(news if bits else "No key is withheld.")
    return 0


def _describe(answer: dict[str, Any]) -> str:
    from qke.common.delivery.operator import MOST_LISTED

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
