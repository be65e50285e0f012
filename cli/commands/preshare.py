"""`qke preshare add`."""

from argparse import Namespace
from contextlib import closing
from pathlib import Path

from qke.cli import flags
from qke.cli.commands.status import party_config


def add_flags(command: flags.Parser) -> None:
    actions = command.add_actions()
    add = flags.add_command(actions, "add", "give a stopped party a file of random bytes")
    add.add_value("--config", Path, "FILE", "Alice's or Bob's config.toml", required=True)
    add.add_value("key_file", Path, "KEYFILE", "raw bytes, the same at both parties")


def run(arguments: Namespace) -> int:
    from qke.common.keys.preshared import add_key, is_waiting, read_key_file
    from qke.common.keys.store import KeyStore

    path, data = party_config(arguments.config).store, read_key_file(arguments.key_file)
    with closing(KeyStore.open(path)) as store:
        if is_waiting(store, data):
            news = "Its bits were added before, and still wait"
        else:
            news = f"Added {add_key(store, data, str(arguments.key_file)):,} bits"
        peer = "Bob" if store.state.role == "alice" else "Alice"
    print(
        f"{news}. They serve once {peer} has the same file and both have started.\n"
        f"Delete {arguments.key_file} then, and use it for nothing else."
    )
    return 0
