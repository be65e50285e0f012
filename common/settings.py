"""Each service's settings: the keys of its config file."""

import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationInfo,
    field_validator,
    model_validator,
)

from qke.common.defaults import AUTO as AUTO
from qke.common.defaults import (
    CONDITIONS,
    DEFAULT_MU,
    EPSILON,
    OPTICS,
)
from qke.common.errors import InputError
from qke.common.limits import MAX_MU, MAX_ROUND_BITS
from qke.common.protocols import PROTOCOLS, Protocol
from qke.common.quantities import (
    parse_attenuation,
    parse_count,
    parse_distance,
    parse_efficiency,
    parse_epsilon,
    parse_intensities,
    parse_qber,
    parse_rate,
    parse_shares,
    parse_z_basis,
)

FORMAT_VERSION = 1
# As a host to listen on: every interface, with IPv4 and IPv6.
ANY_HOST = "*"
MAX_POOL_BITS = 1 << 38
SAE_ID_RULE = "an SAE ID is 1 to 64 printable characters, with no space at either end"


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def interface(self) -> str:
        """The host as asyncio's servers take it."""
        return "" if self.host == ANY_HOST else self.host


def parse_address(value: object) -> Address:
    host, _, port = str(value).strip().rpartition(":")
    host = host.strip("[]")
    plain = all(letter.isalnum() or letter in ".-_:" for letter in host)
    if not (host and plain and port.isdecimal() and 0 < int(port) < 65536):
        raise InputError(f"{value!r} is not an address; write it like 127.0.0.1:7400")
    return Address(host, int(port))


def parse_listen_address(value: object) -> Address:
    host, _, port = str(value).strip().rpartition(":")
    if host == ANY_HOST and port.isdecimal() and 0 < int(port) < 65536:
        return Address(host, int(port))
    return parse_address(value)


def is_sae_id(name: object) -> bool:
    return (
        isinstance(name, str)
        and 0 < len(name) <= 64
        and name.isprintable()
        and name == name.strip()
    )


def _pairs(value: object) -> object:
    """A TOML array, which an environment variable gives as text."""
    if isinstance(value, str):
        try:
            value = tomllib.loads(f"pairs = {value}")["pairs"]
        except (tomllib.TOMLDecodeError, RecursionError):
            value = None
    if not isinstance(value, list | tuple) or not all(
        isinstance(pair, dict) and pair.keys() == {"alice", "bob"} for pair in value
    ):
        raise InputError('write it like [{ alice = "alice-app", bob = "bob-app" }]')
    for pair in value:
        if not all(map(is_sae_id, pair.values())):
            raise InputError(f"{SAE_ID_RULE}, in quotes")
        if pair["alice"] == pair["bob"]:
            raise InputError(f"the two ends of a pair need two names, not {pair['bob']!r} twice")
    return value


def _word(value: object) -> str:
    return str(value).strip().lower()


def _code(value: object) -> str:
    return AUTO if _word(value) == AUTO else str(value).strip()


def _count(lowest: int, highest: int) -> Callable[[object], int]:
    return lambda value: parse_count(value, lowest, highest)


Endpoint = Annotated[Address, BeforeValidator(parse_address)]
Listener = Annotated[Address, BeforeValidator(parse_listen_address)]
Rate = Annotated[float, BeforeValidator(parse_rate)]
Word = BeforeValidator(_word)


class Settings(BaseModel):
    # Each process validates one or two of these models, and building all would slow its start.
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)


class Rules(Settings):
    """What Alice proposes, and the least that Bob accepts."""

    protocol: Annotated[Literal["improved", "original", "finite-key"], Word] = "improved"
    code: Annotated[str, BeforeValidator(_code)] = AUTO
    code2: str | None = None
    mu: Annotated[int, BeforeValidator(_count(0, MAX_MU))] = DEFAULT_MU
    epsilon: Annotated[float, BeforeValidator(parse_epsilon)] = EPSILON
    source: Annotated[Literal["qubit", "decoy"], Word] = "qubit"
    # Alice chooses those of these three that are not set.
    z_basis: Annotated[float | None, BeforeValidator(parse_z_basis)] = None
    intensities: Annotated[tuple[float, ...], BeforeValidator(parse_intensities)] | None = None
    intensity_shares: Annotated[tuple[float, ...], BeforeValidator(parse_shares)] | None = None
    pool_capacity_bits: Annotated[int, BeforeValidator(_count(1024, MAX_POOL_BITS))] = 1 << 26
    round_timeout: Annotated[float, Field(gt=0)] = 120.0
    require_epsilon: bool = False

    @property
    def traits(self) -> Protocol:
        return PROTOCOLS[self.protocol]

    @model_validator(mode="before")
    @classmethod
    def _pulses_imply_finite_key(cls, values: dict[str, Any]) -> dict[str, Any]:
        has_decoys = values.get("intensities") or values.get("intensity_shares")
        if has_decoys or _word(values.get("source")) == "decoy":
            return values | {"source": "decoy", "protocol": "finite-key"}
        return values

    @field_validator("z_basis")
    @classmethod
    def _bias_needs_finite_key(cls, z_basis: float | None, fields: ValidationInfo) -> float | None:
        if z_basis is not None and fields.data.get("protocol") != "finite-key":
            raise InputError("only finite-key takes unequal bases; set that protocol, or use auto")
        return z_basis

    @field_validator("require_epsilon")
    @classmethod
    def _epsilon_needs_finite_key(cls, is_required: bool, fields: ValidationInfo) -> bool:
        if is_required and fields.data.get("protocol") != "finite-key":
            raise InputError('only finite-key makes key with an ε; set protocol = "finite-key" too')
        return is_required


class AliceRules(Rules):
    round_bits: Annotated[int, BeforeValidator(_count(1, MAX_ROUND_BITS))] | None = None
    round_interval: Annotated[float, Field(ge=0)] = 0.0

    @property
    def full_round_bits(self) -> int:
        return self.round_bits or self.traits.round_bits


class Credentials(Settings):
    ca: Path
    certificate: Path
    private_key: Path


class ServiceConfig(Credentials):
    monitor_listen: Listener | None = None
    log_format: Annotated[Literal["text", "json"], Word] = "text"


class PartyConfig(ServiceConfig, Rules):
    store: Path
    channel: Endpoint
    api_listen: Listener | None = None
    key_lifetime: Annotated[float, Field(gt=0)] = 3600.0
    app_ca: Path | None = None
    applications: Annotated[tuple[dict[str, str], ...], BeforeValidator(_pairs)] | None = None

    def partners(self, side: str) -> dict[str, set[str]] | None:
        """Those of each application on this side, if the config lists them."""
        if self.applications is None:
            return None
        listed: dict[str, set[str]] = {}
        for pair in self.applications:
            listed.setdefault(pair[side], set()).add(pair["bob" if side == "alice" else "alice"])
        return listed


class AliceConfig(PartyConfig, AliceRules):
    bob: Endpoint


class BobConfig(PartyConfig):
    listen: Listener


class ChannelConfig(ServiceConfig):
    listen: Listener
    qber: Annotated[float, BeforeValidator(parse_qber)] = CONDITIONS["qber"]
    loss: Rate = CONDITIONS["loss"]
    eve: Rate = CONDITIONS["eve"]
    attack: Annotated[Literal["intercept", "split"], Word] = "intercept"
    distance: Annotated[float, BeforeValidator(parse_distance)] = OPTICS["distance"]
    attenuation: Annotated[float, BeforeValidator(parse_attenuation)] = OPTICS["attenuation"]
    efficiency: Annotated[float, BeforeValidator(parse_efficiency)] = OPTICS["efficiency"]
    dark: Rate = OPTICS["dark"]


CONFIGS: dict[str, Any] = {"alice": AliceConfig, "bob": BobConfig, "channel": ChannelConfig}
