"""The flags of record."""

from pathlib import Path

from qke.cli.flags import shared
from qke.cli.flags.shared import Commands, add_command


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
        type=shared.count_from(1, 10**15),
        metavar="N",
        help="signals sent, or bits in a sifted form (1e6; for pulses, enough for 2e6 clicks)",
    )
    shared.add_conditions(record)
    shared.add_source(record, usual_bias="auto for pulses, or else 0.5")
    shared.add_bit_order(record)
