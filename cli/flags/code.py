"""The flags of `qke code`."""

from pathlib import Path

from qke.cli.flags.shared import Commands, add_command, add_json


def add_commands(commands: Commands) -> None:
    code = add_command(commands, "code", "code", "show or export a code, or list the paper's")
    code.add_argument(
        "code",
        nargs="?",
        metavar="NAME|FILE",
        help="a name such as pg1-2-5-9-2, or a parity-check matrix (alist, Matrix Market, dense "
        "text, .qc, LDPC4QKD's JSON, .npy, .npz, .mat); leave it out to list the paper's codes",
    )
    code.add_argument("--code2", metavar="NAME|FILE", help="C2, which erases Eve's knowledge (C1)")
    code.add_argument(
        "--export",
        type=Path,
        metavar="FILE",
        help="write H, H1p, E1, F1, H2p, E2 and F2 to a .npz file, or H to an .alist file",
    )
    add_json(code)
