"""`qke preshare add`."""

from argparse import Namespace
from contextlib import closing

from qke.cli.commands.status import party_config
from qke.common.keys.preshared import add_key, read_key_file
from qke.common.keys.store import KeyStore


def run(arguments: Namespace) -> int:
    path, data = party_config(arguments.config).store, read_key_file(arguments.key_file)
    with closing(KeyStore.open(path)) as store:
        bits = add_key(store, data, str(arguments.key_file))
        peer = "Bob" if store.state.role == "alice" else "Alice"
    print(
        f"Added {bits:,} bits. They serve once {peer} has the same file and both have started.\n"
        f"Delete {arguments.key_file} then, and use it for nothing else."
    )
    return 0
