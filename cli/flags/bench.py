"""The flags of bench."""

from qke.cli.flags.shared import Commands, add_command, add_json

PARTS = ("decoder", "link", "finite-key", "delay", "keys")


def add_commands(commands: Commands) -> None:
    bench = add_command(
        commands, "bench", "bench", "measure the decoder, the link and key delivery"
    )
    bench.add_argument(
        "--only", nargs="+", choices=PARTS, metavar="PART", help=f"some of: {', '.join(PARTS)}"
    )
    add_json(bench)
