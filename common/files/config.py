"""Config files: flat TOML, overridden by QKE_* environment variables and then by flags."""

import difflib
import json
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from qke.common.codes.names import name_or_file
from qke.common.defaults import AUTO, CONDITIONS, flag
from qke.common.errors import InputError
from qke.common.files.toml import key_of_line, plain_key, read_toml
from qke.common.settings import (
    CONFIGS,
    FILE_ONLY,
    FORMAT_VERSION,
    AliceRules,
    ChannelRules,
    Kind,
    Settings,
    needed_by_pulses,
    own_keys,
    validated,
)

_KEYS = {"version", "role"}.union(*(config.model_fields for config in CONFIGS.values()))
_STRUCTURED = ("intensities", "intensity_shares", "applications", "require_epsilon", "for_tests")


class ConfigFile:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.warnings: list[str] = []  # of values that `load` changed
        table, self._text = read_toml(path, _KEYS)
        self._values: dict[str, Any] = {}
        for written, value in table.items():
            if plain_key(written) in self._values:
                raise InputError(
                    f"{self._place(plain_key(written))}: {written!r} is set twice; keep one"
                )
            self._values[plain_key(written)] = value.strip() if isinstance(value, str) else value
        version = self._values.pop("version", None)
        if str(version).removesuffix(".0") != str(FORMAT_VERSION):
            raise InputError(
                f"{self._place('version')}: this qke reads configs with `version = "
                f"{FORMAT_VERSION}`; add that line, or upgrade qke if a newer one wrote the file"
            )
        self.role = str(self._values.pop("role", "")).lower()

    def load(
        self,
        role: str,
        kind: type[Kind],
        flags: Mapping[str, object] = {},
        environment: Mapping[str, str] = os.environ,
    ) -> Kind:
        if self.role != role:
            raise InputError(
                f'{self._place("role")}: this is not a config with role = "{role}"; '
                f"use {role}/config.toml from `qke init`"
            )
        values: dict[str, object] = {}
        places: dict[str, str] = {}
        for key, value in self._values.items():
            places[key] = self._place(key)
            if key not in kind.model_fields:
                raise InputError(f"{places[key]}: {_unknown(key, kind)}")
            if isinstance(value, bool | dict | list) and key not in _STRUCTURED:
                raise InputError(f"{places[key]}: {key} must be one number or one quoted text")
            values[key] = self._located(key, value, kind, places[key])
        for key in (key for key in kind.model_fields if key not in FILE_ONLY):
            if value := environment.get(f"QKE_{key.upper()}", "").strip():
                values[key], places[key] = value, f"QKE_{key.upper()}"
            if flags.get(key) is not None:
                values[key], places[key] = flags[key], flag(key)
            if key not in values and kind.model_fields[key].is_required():
                raise InputError(f"{self.path}: the key {key} is missing; add it")
        # `qke init` writes a protocol, and pulses that are asked for later overrule it.
        # Only flags that contradict one another are refused.
        by_flags = needed_by_pulses(flags)
        for key, value in needed_by_pulses(values).items():
            if key in values and (key not in by_flags or flags.get(key) is None):
                change = f"laser pulses need {value}, so it is used in place of {values[key]}"
                self.warnings.append(f"{places[key]}: {key}: {change}")
                values[key] = value
        return validated(kind, values, lambda key: f"{places[key]}: {key}")

    def _located(self, key: str, value: object, kind: type[Settings], place: str) -> object:
        """A path in the file is relative to the file."""
        if not isinstance(value, str):
            return value
        if kind.model_fields[key].annotation in (Path, Path | None):
            return str(self.path.parent / os.path.expanduser(value))  # noqa: PTH111
        if key not in ("code", "code2"):
            return value
        try:
            return locate_code(key, value, self.path.parent)
        except InputError as error:
            raise InputError(f"{place}: {error}") from None

    def _place(self, key: str) -> str:
        for number, line in enumerate(self._text.split("\n"), start=1):
            if key_of_line(line) == key:
                return f"{self.path}, line {number}"
        return str(self.path)


def link_settings(
    given: Mapping[str, object], name: Callable[[str], str] = str
) -> dict[str, object]:
    """A new link's config keys, checked: those given, and those that people most often edit."""
    for key in sorted(given.keys() - _KEYS):
        raise InputError(_unknown(key, AliceRules, ChannelRules))
    rules = validated(AliceRules, own_keys(AliceRules, given), name)
    channel = validated(ChannelRules, own_keys(ChannelRules, given), name)
    if rules.source != "decoy":
        remedy = f"set {name('source')} to decoy"
        for key in sorted(given.keys() & {"efficiency", "dark"}):
            raise InputError(f"{name(key)} is for the detectors of laser pulses; {remedy}")
        if channel.attack == "split":
            raise InputError(f"a single qubit has no photon to spare for Eve; {remedy}")
    settings: dict[str, object] = {"protocol": rules.protocol, "code": AUTO, **CONDITIONS}
    for key, value in given.items():
        # A config is read from elsewhere, so it needs a matrix file's whole path.
        is_code = key in ("code", "code2")
        settings[key] = locate_code(key, str(value), Path.cwd()) if is_code else value
    return settings


def locate_code(key: str, text: str, folder: Path) -> str:
    """The value of `code` or `code2`: auto, a name, or a matrix file's path from `folder`."""
    if text.strip().lower() == AUTO:
        return AUTO
    return str(name_or_file(text, folder, offer_auto=key == "code"))


def render_config(role: str, values: Mapping[str, object], notes: str = "") -> str:
    lines = [f"version = {FORMAT_VERSION}", f'role = "{role}"', ""]
    for key, value in values.items():
        plain = (
            value if isinstance(value, int | float) or type(value) in (list, tuple) else str(value)
        )
        lines.append(f"{key} = {json.dumps(plain, ensure_ascii=False)}")
    return "\n".join(lines) + "\n" + notes


def _unknown(key: str, *kinds: type[Settings]) -> str:
    owners = [role for role, config in CONFIGS.items() if key in config.model_fields]
    if owners:
        return f"unknown key {key!r} here; it belongs in the config of {' or '.join(owners)}"
    known = [name for kind in kinds for name in kind.model_fields]
    nearest = difflib.get_close_matches(key, known, n=1, cutoff=0)[0]
    return f"unknown key {key!r}; did you mean {nearest!r}?"
