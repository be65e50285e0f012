"""The flags of record."""

from pathlib import Path

from qke.cli import flags
from qke.cli.flags import Commands, add_command


def add_commands(commands: Commands) -> None:
    record = add_command(commands, "record", "record", "write a simulated pair of recordings")
    record.add_argument("folder", type=Path, metavar="DIR", help="where the two files go")
    record.add_argument(
        "--form",
        type=str.lower,
        choices=("table", "states", "text", "lines", "npy", "packed"),
        default="table",
        help="table and states are unsifted, and the others sifted bits (table)",
    )
    record.add_argument(
        "--length",
        type=flags.count_from(1, 10**12),
        default=10**6,
        metavar="N",
        help="qubits sent, or bits in a sifted form (1e6)",
    )
    record.add_argument(
        "--qber", type=flags.qber, default=0.02, metavar="P", help="the error rate (2%%)"
    )
    record.add_argument(
        "--loss", type=flags.rate, default=0.0, metavar="F", help="the share of qubits lost (0)"
    )
    record.add_argument(
        "--eve",
        type=flags.rate,
        default=0.0,
        metavar="F",
        help="the share that Eve intercepts and resends (0)",
    )
    record.add_argument(
        "--bit-order",
        choices=("big", "little"),
        default="big",
        help="which end of a packed byte comes first (big)",
    )
