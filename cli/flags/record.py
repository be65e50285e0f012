"""The flags of record."""

from pathlib import Path

from qke.cli.flags import shared
from qke.cli.flags.shared import Commands, add_command
from qke.common.defaults import CONDITIONS


def add_commands(commands: Commands) -> None:
    record = add_command(commands, "record", "record", "write a simulated pair of recordings")
    record.add_argument("folder", type=Path, metavar="DIR", help="where the two files go")
    record.add_argument(
        "--format",
        type=str.lower,
        choices=("table", "states", "text", "lines", "npy", "packed"),
        default="table",
        help="table and states are unsifted, and the others sifted bits (table)",
    )
    record.add_argument(
        "--length",
        type=shared.count_from(1, 10**12),
        default=10**6,
        metavar="N",
        help="qubits sent, or bits in a sifted form (1e6)",
    )
    shared.add_conditions(record)
    record.set_defaults(**CONDITIONS)
    shared.add_bit_order(record)
