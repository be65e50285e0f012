"""The settings that a command's flags choose, once they are known to fit together."""

from argparse import Namespace
from typing import TYPE_CHECKING

from qke.common.defaults import AUTO, CONDITIONS, OPTICS, flag
from qke.common.errors import InputError

if TYPE_CHECKING:
    from qke.channel.fibre import Fibre
    from qke.common.settings import AliceRules

CHANNEL_KEYS = (*CONDITIONS, "attack", *OPTICS)
SOURCE_KEYS = ("source", "z_basis", "intensities", "intensity_shares")


def given(arguments: Namespace, keys: tuple[str, ...]) -> dict[str, object]:
    return {key: value for key in keys if (value := getattr(arguments, key, None)) is not None}


def uses_pulses(arguments: Namespace) -> bool:
    source, implying = getattr(arguments, "source", None), given(arguments, SOURCE_KEYS[2:])
    if source == "qubit" and implying:
        raise InputError(f"{flag(next(iter(implying)))} is for laser pulses; use --source decoy")
    is_decoy, protocol = source == "decoy" or bool(implying), getattr(arguments, "protocol", None)
    if is_decoy and protocol not in (None, "finite-key"):
        raise InputError(
            f"{protocol} takes every signal for one qubit, so laser pulses need finite-key; "
            "leave --protocol out"
        )
    return is_decoy


def check_source(arguments: Namespace) -> None:
    """For a command whose flags set up all of a link."""
    if uses_pulses(arguments):
        return
    for key in given(arguments, ("efficiency", "dark")):
        raise InputError(f"{flag(key)} is for the detectors of laser pulses; add --source decoy")
    if getattr(arguments, "attack", None) == "split":
        raise InputError("a single qubit has no photon to spare for Eve; add --source decoy")
    protocol = getattr(arguments, "protocol", "finite-key")
    if arguments.z_basis not in (None, AUTO) and protocol != "finite-key":
        raise InputError("--z-basis needs --protocol finite-key: the paper's have equal bases")


def check_attack(arguments: Namespace) -> None:
    if arguments.attack and not arguments.eve:
        raise InputError("--attack needs --eve, the share that she attacks, such as --eve 100%")


def chosen_rules(arguments: Namespace) -> "AliceRules":
    from qke.common.settings import AliceRules

    keys = (*SOURCE_KEYS, "epsilon", "round_bits")
    return AliceRules.model_validate(given(arguments, keys) | {"protocol": "finite-key"})


def chosen_fibre(arguments: Namespace) -> "Fibre":
    from qke.channel.fibre import Fibre

    return Fibre(**CONDITIONS | given(arguments, CHANNEL_KEYS))  # type: ignore[arg-type]
