"""The flags of keys and web, the clients of a running link."""

from pathlib import Path

from qke.cli.flags import shared
from qke.cli.flags.shared import Commands, Parser, add_command, add_json


def add_commands(commands: Commands) -> None:
    keys = add_command(commands, "keys", "keys", "draw keys on one side, collect them on the other")
    actions = keys.add_subparsers(title="actions", dest="action", metavar="ACTION", required=True)

    take = add_command(actions, "take", "keys", "draw new keys, and print each with its ID")
    _add_caller(take, side="alice")
    take.add_argument(
        "--for", dest="other", metavar="NAME", help="who may collect them (the other side's app)"
    )
    take.add_argument("--number", type=shared.count, default=1, metavar="N", help="how many (1)")
    take.add_argument("--size", type=shared.count, default=256, metavar="N", help="bits each (256)")
    _add_output(take)

    get = add_command(actions, "get", "keys", "collect keys that the other side has drawn")
    _add_caller(get, side="bob")
    get.add_argument("key_ids", nargs="+", metavar="KEY_ID", help="as `qke keys take` printed it")
    get.add_argument(
        "--from", dest="other", metavar="NAME", help="who drew them (the other side's app)"
    )
    _add_output(get)

    waiting = add_command(actions, "waiting", "keys", "list the keys that wait to be collected")
    _add_selection(waiting)

    discard = add_command(actions, "discard", "keys", "erase keys that wait to be collected")
    _add_selection(discard)
    discard.add_argument(
        "--id", dest="key_ids", action="append", metavar="KEY_ID", help="this key; may be repeated"
    )
    discard.add_argument("--all", action="store_true", help="every key that waits on that side")

    _add_web(commands)


def _add_folder(command: Parser) -> None:
    command.add_argument("folder", type=Path, metavar="DIR", help="the folder from `qke init`")


def _add_side(command: Parser, side: str) -> None:
    _add_folder(command)
    command.add_argument(
        "--side",
        type=str.lower,
        choices=("alice", "bob"),
        default=side,
        help=f"whose key API to call ({side})",
    )
    command.add_argument(
        "--api",
        metavar="HOST:PORT",
        help="its address (from DIR's configs, or else 127.0.0.1:7402 for alice, 7403 for bob)",
    )


def _add_selection(command: Parser) -> None:
    command.epilog = "It calls the running service with the certificate in DIR/operator."
    _add_side(command, "bob")
    command.add_argument("--from", dest="master", metavar="NAME", help="those that NAME drew")
    command.add_argument("--for", dest="slave", metavar="NAME", help="those that wait for NAME")
    add_json(command)


def _add_caller(command: Parser, side: str) -> None:
    _add_side(command, side)
    command.add_argument(
        "--app", metavar="NAME", help="call with DIR/apps/NAME.crt (alice-app or bob-app, by side)"
    )


def _add_output(command: Parser) -> None:
    command.add_argument(
        "--out", type=Path, metavar="FILE", help="write the keys' bytes here, and print only IDs"
    )
    add_json(command)


def _add_web(commands: Commands) -> None:
    web = add_command(commands, "web", "web", "serve the live page of a link that is running")
    web.epilog = "An address that is left out comes from DIR's configs, or else is init's default."
    _add_folder(web)
    web.add_argument(
        "--listen",
        default="127.0.0.1:7407",
        metavar="HOST:PORT",
        help="where to serve the page (127.0.0.1:7407)",
    )
    web.add_argument("--channel", metavar="HOST:PORT", help="the channel")
    for service, meaning in (("api", "key API"), ("monitor", "monitor")):
        for role in ("alice", "bob"):
            web.add_argument(
                f"--{role}-{service}", metavar="HOST:PORT", help=f"{role.title()}'s {meaning}"
            )
