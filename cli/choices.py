"""The settings that a command's flags choose. `link_settings` checks that they fit together."""

from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from qke.common.defaults import CONDITIONS, OPTICS, flag
from qke.common.errors import InputError
from qke.common.protocols import GENERAL_PROTOCOL

if TYPE_CHECKING:
    from qke.channel.fibre import Fibre
    from qke.common.settings import AliceRules
    from qke.lab.raw_data import RawForm

CHANNEL_KEYS = (*CONDITIONS, "attack", *OPTICS)


def given(arguments: Namespace, keys: tuple[str, ...]) -> dict[str, object]:
    return {key: value for key in keys if (value := getattr(arguments, key, None)) is not None}


def chosen_settings(arguments: Namespace) -> dict[str, object]:
    from qke.common.files.config import link_settings
    from qke.common.settings import AliceRules

    return link_settings(given(arguments, (*CHANNEL_KEYS, *AliceRules.model_fields)), flag)


def chosen_rules(arguments: Namespace) -> "AliceRules":
    """For a command that forecasts or records, and so has no --protocol."""
    from qke.common.settings import AliceRules, validated

    rules = given(arguments, tuple(AliceRules.model_fields))
    return validated(AliceRules, rules | {"protocol": GENERAL_PROTOCOL}, flag)


def chosen_fibre(arguments: Namespace) -> "Fibre":
    from qke.channel.fibre import Fibre

    return Fibre(**CONDITIONS | given(arguments, CHANNEL_KEYS))  # type: ignore[arg-type]


def chosen_form(arguments: Namespace, apparatus: Path | None) -> "RawForm":
    # The CSV reader is large, and a live link has no use for it.
    from qke.common.files.apparatus import read_apparatus
    from qke.lab.raw_data import RawForm

    return RawForm(
        arguments.raw_format,
        arguments.bit_order,
        arguments.columns,
        arguments.allow_no_errors,
        read_apparatus(apparatus) if apparatus else None,
    )


def check_attack(arguments: Namespace) -> None:
    if arguments.attack and not arguments.eve:
        raise InputError("--attack needs --eve, the share that she attacks, such as --eve 100%")
