"""The parser, and the flags that several commands share. Nothing here is slow to import."""

import argparse
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn, TypeAlias, TypeVar

from qke.common import quantities
from qke.common.errors import InputError
from qke.common.limits import MAX_MU, MAX_ROUND_BITS
from qke.common.protocols import PROTOCOLS

Value = TypeVar("Value")


class Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, **options)
        # Adds the flags once this command is chosen.
        self.on_use: Callable[[], None] | None = None

    def parse_known_args(self, *arguments: Any, **options: Any) -> Any:
        if add_flags := self.on_use:
            self.on_use = None
            add_flags()
        return super().parse_known_args(*arguments, **options)

    def add_actions(self) -> "Commands":
        return self.add_subparsers(title="actions", dest="action", metavar="ACTION", required=True)

    def has_flag(self, flag: str) -> bool:
        return flag in self._option_string_actions

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see `{self.prog} --help`)")


if TYPE_CHECKING:
    Commands: TypeAlias = argparse._SubParsersAction[Parser]
else:
    Commands = argparse._SubParsersAction


def add_command(commands: Commands, name: str, summary: str) -> Parser:
    return commands.add_parser(
        name, help=summary, description=f"{summary[0].upper()}{summary[1:]}."
    )


def add_json(command: Parser) -> None:
    command.add_argument("--json", action="store_true", help="print one JSON object")


def add_conditions(command: Parser) -> None:
    command.add_argument(
        "--qber",
        type=qber,
        metavar="P",
        help="the error rate, or for pulses the misalignment (2%%)",
    )
    command.add_argument("--loss", type=rate, metavar="F", help="the share of qubits lost (0)")
    command.add_argument("--eve", type=rate, metavar="F", help="the share that Eve attacks (0)")
    command.add_argument(
        "--attack",
        type=str.lower,
        choices=("intercept", "split"),
        help="intercept and resend, or photon-number splitting (intercept)",
    )
    command.add_argument(
        "--distance",
        type=flag_type(quantities.parse_distance),
        metavar="KM",
        help="the fibre's length (0)",
    )
    add_optics(command)


def add_optics(command: Parser) -> None:
    for name, parse, metavar, meaning in (
        ("attenuation", quantities.parse_attenuation, "DB", "the fibre's loss a km (0.2)"),
        ("efficiency", quantities.parse_efficiency, "P", "of the detectors, for pulses (10%%)"),
        ("dark", quantities.parse_rate, "P", "a detector's chance of a dark count (6e-7)"),
    ):
        command.add_argument(f"--{name}", type=flag_type(parse), metavar=metavar, help=meaning)


def add_source(command: Parser, usual_bias: str = "auto") -> None:
    command.add_argument(
        "--source",
        type=str.lower,
        choices=("qubit", "decoy"),
        help="single qubits, or laser pulses with decoy states and finite-key (qubit)",
    )
    command.add_argument(
        "--z-basis",
        type=flag_type(lambda text: quantities.parse_z_basis(text) or "auto"),
        metavar="P",
        help=f"each party's chance of picking Z in finite-key, or auto ({usual_bias})",
    )
    command.add_argument(
        "--intensities",
        type=flag_type(lambda text: listed(quantities.parse_intensities(text))),
        metavar="A,B,C",
        help="the pulses' mean photon numbers, falling",
    )
    command.add_argument(
        "--intensity-shares",
        type=flag_type(lambda text: listed(quantities.parse_shares(text))),
        metavar="P,Q,R",
        help="the chance of each intensity",
    )


def listed(numbers: Iterable[float]) -> str:
    """As a flag or a config takes them, with every digit."""
    return ",".join(map(repr, numbers))


def add_bit_order(command: Parser) -> None:
    command.add_argument(
        "--bit-order",
        type=str.lower,
        choices=("big", "little"),
        default="big",
        help="which end of a packed byte comes first (big)",
    )


def add_folder(command: Parser) -> None:
    command.add_argument("folder", type=Path, metavar="DIR", help="the folder from `qke init`")


def add_config(command: Parser) -> None:
    command.add_argument(
        "--config", type=Path, required=True, metavar="FILE", help="a config.toml from `qke init`"
    )


def add_seed_bits(command: Parser) -> None:
    command.add_argument(
        "--seed-bits",
        type=count_from(1, 1 << 30),
        metavar="N",
        help="preshared bits κ (a full round's)",
    )


def add_rules(command: Parser, plans: bool) -> None:
    command.add_argument(
        "--protocol",
        type=str.lower,
        choices=PROTOCOLS,
        help="the protocol (improved)",
    )
    command.add_argument(
        "--code", metavar="NAME", help="a code's name, a matrix file, or auto (auto)"
    )
    command.add_argument("--code2", metavar="NAME", help="a different C2, for privacy")
    command.add_argument(
        "--mu", type=count_from(0, MAX_MU), metavar="N", help="check bits a block (20)"
    )
    command.add_argument(
        "--epsilon", type=epsilon, metavar="E", help="finite-key's bound for a round (1e-10)"
    )
    add_source(command)
    if plans:
        command.add_argument(
            "--round-bits",
            type=count_from(1, MAX_ROUND_BITS),
            metavar="N",
            help="block bits a round (1.22e6), or sifted bits for finite-key (1e7)",
        )


def add_raw_form(command: Parser) -> None:
    command.add_argument(
        "--raw-format",
        type=str.lower,
        choices=("auto", "table", "text", "npy", "packed"),
        default="auto",
        help="the form of a recording (auto)",
    )
    add_bit_order(command)
    command.add_argument(
        "--columns",
        metavar="ROLE=NAME,…",
        help="a table's columns, as in bit=q,basis=m; bob.bit=r is for one party alone",
    )
    command.add_argument(
        "--allow-no-errors",
        action="store_true",
        help="take sifted recordings that agree in every bit, as from a simulation without noise",
    )


def add_sampling(command: Parser) -> None:
    command.add_argument(
        "--max-errors", type=count, metavar="N", help="end a point at this many block errors"
    )
    command.add_argument(
        "--seed",
        type=count_from(0, 2**32 - 1),
        default=0,
        metavar="N",
        help="picks the channel's errors (0)",
    )
    where = command.add_mutually_exclusive_group()
    where.add_argument(
        "--workers",
        type=count_from(1, 1024),
        metavar="N",
        help="local processes (one a core)",
    )
    where.add_argument("--scheduler", metavar="ADDRESS", help="run on this dask scheduler")


def add_check(command: Parser) -> None:
    check = command.add_mutually_exclusive_group()
    check.add_argument(
        "--epsilon",
        type=epsilon,
        default=1e-6,
        metavar="E",
        help="the key's bit error rate that μ is chosen for (1e-6)",
    )
    check.add_argument(
        "--mu", type=count_from(0, 10_000), metavar="N", help="a fixed μ, as a live link has"
    )


def add_format(command: Parser) -> None:
    command.add_argument(
        "--format",
        type=str.lower,
        choices=("png", "svg"),
        default="png",
        help="of the figures (png)",
    )


def flag_type(parse: Callable[[str], Value]) -> Callable[[str], Value]:
    def convert(text: str) -> Value:
        try:
            return parse(text)
        except InputError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return convert


def count_from(lowest: int, highest: int = 10**15) -> Callable[[str], int]:
    return flag_type(lambda text: quantities.parse_count(text, lowest, highest))


count = count_from(1)
epsilon = flag_type(quantities.parse_epsilon)
qber = flag_type(quantities.parse_qber)
rate = flag_type(quantities.parse_rate)
