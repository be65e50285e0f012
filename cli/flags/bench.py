"""The flags of bench."""

from qke.cli.flags.shared import Commands, add_command, add_json

PARTS = ("decoder", "long-code", "link", "delay", "noisy", "finite-key", "decoy", "keys")


def add_commands(commands: Commands) -> None:
    bench = add_command(
        commands, "bench", "bench", "measure the decoders, the link and key delivery"
    )
    bench.add_argument(
        "--only", nargs="+", choices=PARTS, metavar="PART", help=f"some of: {', '.join(PARTS)}"
    )
    add_json(bench)
