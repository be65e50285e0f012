"""The parser, and the flags that several commands share. Nothing here is slow to import."""

import argparse
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NoReturn, TypeAlias, TypeVar

from qke.common import quantities
from qke.common.errors import InputError
from qke.common.limits import MAX_MU, MAX_ROUND_BITS
from qke.common.protocols import PROTOCOLS

Value = TypeVar("Value")
Parse = Callable[[str], object]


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

    def add_value(
        self, name: str, parse: Parse, metavar: str, meaning: str, **options: Any
    ) -> None:
        self.add_argument(name, type=flag_type(parse), metavar=metavar, help=meaning, **options)

    def add_values(
        self, name: str, parse: Parse, metavar: str, meaning: str, **options: Any
    ) -> None:
        self.add_value(name, parse, metavar, meaning, nargs="+", action="extend", **options)

    def add_choice(self, name: str, choices: Iterable[str], meaning: str, **options: Any) -> None:
        self.add_argument(name, type=str.lower, choices=choices, help=meaning, **options)

    def add_switch(self, name: str, meaning: str) -> None:
        self.add_argument(name, action="store_true", help=meaning)

    def add_actions(self) -> "Commands":
        return self.add_subparsers(title="actions", dest="action", metavar="ACTION", required=True)

    def has_flag(self, flag: str) -> bool:
        return flag in self._option_string_actions

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see `{self.prog} --help`)")


Commands: TypeAlias = "argparse._SubParsersAction[Parser]"


def add_command(commands: Commands, name: str, summary: str) -> Parser:
    return commands.add_parser(
        name, help=summary, description=f"{summary[0].upper()}{summary[1:]}."
    )


def add_json(command: Parser) -> None:
    command.add_switch("--json", "print one JSON object")


def add_conditions(command: Parser) -> None:
    command.add_value("--qber", qber, "P", "the error rate, or for pulses the misalignment (2%%)")
    command.add_value("--loss", rate, "F", "the share of qubits lost (0)")
    command.add_value("--eve", rate, "F", "the share that Eve attacks (0)")
    command.add_choice(
        "--attack",
        ("intercept", "split"),
        "intercept and resend, or photon-number splitting (intercept)",
    )
    command.add_value("--distance", quantities.parse_distance, "KM", "the fibre's length (0)")
    add_optics(command)


def add_optics(command: Parser) -> None:
    add = command.add_value
    add("--attenuation", quantities.parse_attenuation, "DB", "the fibre's loss a km (0.2)")
    add("--efficiency", quantities.parse_efficiency, "P", "of the detectors, for pulses (10%%)")
    add("--dark", rate, "P", "a detector's chance of a dark count (6e-7)")


def add_source(command: Parser, usual_bias: str = "auto") -> None:
    command.add_choice(
        "--source",
        ("qubit", "decoy"),
        "single qubits, or laser pulses with decoy states and finite-key (qubit)",
    )
    command.add_value(
        "--z-basis",
        lambda text: quantities.parse_z_basis(text) or "auto",
        "P",
        f"each party's chance of picking Z in finite-key, or auto ({usual_bias})",
    )
    command.add_value(
        "--intensities",
        lambda text: listed(quantities.parse_intensities(text)),
        "A,B[,C]",
        "the pulses' two or three mean photon numbers, falling",
    )
    command.add_value(
        "--intensity-shares",
        lambda text: listed(quantities.parse_shares(text)),
        "P,Q[,R]",
        "the chance of each intensity",
    )


def listed(numbers: Iterable[float]) -> str:
    """As a flag or a config takes them, with every digit."""
    return ",".join(map(repr, numbers))


def add_bit_order(command: Parser) -> None:
    command.add_choice(
        "--bit-order",
        ("big", "little"),
        "which end of a packed byte comes first (big)",
        default="big",
    )


def add_folder(command: Parser) -> None:
    command.add_value("folder", Path, "DIR", "the folder from `qke init`")


def add_config(command: Parser) -> None:
    command.add_value("--config", Path, "FILE", "a config.toml from `qke init`", required=True)


def add_seed_bits(command: Parser) -> None:
    command.add_value(
        "--seed-bits", count_from(1, 1 << 30), "N", "preshared bits κ (a full round's)"
    )


def add_rules(command: Parser, plans: bool) -> None:
    command.add_choice("--protocol", PROTOCOLS, "the protocol (improved)")
    command.add_value("--code", str, "NAME", "a code's name, a matrix file, or auto (auto)")
    command.add_value("--code2", str, "NAME", "a different C2, for privacy")
    command.add_value("--mu", count_from(0, MAX_MU), "N", "check bits a block (20)")
    command.add_value(
        "--epsilon",
        epsilon_setting,
        "E",
        "a round's bound, or none for improved with a fixed E1 (1e-10 where it can be had)",
    )
    add_source(command)
    command.add_value(
        "--intensity-error",
        quantities.parse_intensity_error,
        "F",
        "how far the decoys' clicks may be from the stated intensities; ε takes those as exact (0)",
    )
    speed = quantities.parse_speed
    command.add_value("--key-rate", speed, "BITS", "release at most this much net key a second")
    command.add_value("--clock", speed, "HZ", "take the time of a source with this signal rate")
    if plans:
        command.add_value(
            "--round-bits",
            count_from(1, MAX_ROUND_BITS),
            "N",
            "block bits a round (1.22e6), or sifted bits for finite-key (1e7)",
        )


def add_raw_form(command: Parser) -> None:
    command.add_choice(
        "--raw-format",
        ("auto", "table", "text", "npy", "packed"),
        "the form of a recording (auto)",
        default="auto",
    )
    add_bit_order(command)
    command.add_value(
        "--columns",
        str,
        "ROLE=NAME,…",
        "a table's columns, as in bit=q,basis=m; bob.bit=r is for one party alone",
    )
    command.add_value(
        "--apparatus", Path, "FILE", "what a recording's channels, times and detectors mean"
    )
    command.add_switch(
        "--allow-no-errors",
        "take sifted recordings that agree in every bit, as from a simulation without noise",
    )


def add_sampling(command: Parser) -> None:
    command.add_value("--max-errors", count, "N", "end a point at this many block errors")
    command.add_value(
        "--seed", count_from(0, 2**32 - 1), "N", "picks the channel's errors (0)", default=0
    )
    where = command.add_mutually_exclusive_group()
    where.add_argument(
        "--workers", type=count_from(1, 1024), metavar="N", help="local processes (one a core)"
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
    command.add_choice("--format", ("png", "svg"), "of the figures (png)", default="png")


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
epsilon_setting = flag_type(quantities.parse_epsilon_setting)
qber = flag_type(quantities.parse_qber)
rate = flag_type(quantities.parse_rate)
