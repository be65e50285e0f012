"""What the commands' flags have in common."""

import argparse
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, NoReturn, TypeAlias, TypeVar

from qke.common import quantities
from qke.common.errors import InputError

Value = TypeVar("Value")


class Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, **options)
        # Adds flags once this command is chosen, if finding them takes a slow import.
        self.on_use: Callable[[], None] | None = None

    def parse_known_args(self, *arguments: Any, **options: Any) -> Any:
        if add_flags := self.on_use:
            self.on_use = None
            add_flags()
        return super().parse_known_args(*arguments, **options)

    def has_flag(self, flag: str) -> bool:
        return flag in self._option_string_actions

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see `{self.prog} --help`)")


if TYPE_CHECKING:
    Commands: TypeAlias = argparse._SubParsersAction[Parser]
else:
    Commands = argparse._SubParsersAction


def add_command(commands: Commands, name: str, module: str, summary: str) -> Parser:
    """A command that calls `run(arguments)` in `qke.cli.commands.<module>` for its exit status."""
    command = commands.add_parser(
        name, help=summary, description=f"{summary[0].upper()}{summary[1:]}."
    )
    command.set_defaults(module=module)
    return command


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
