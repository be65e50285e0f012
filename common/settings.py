"""Each service's settings: the keys of its config file."""

import tomllib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from qke.common.defaults import AUTO as AUTO
from qke.common.defaults import (
    CONDITIONS,
    DEFAULT_MU,
    EPSILON,
    NO_EPSILON,
    OPTICS,
    POOL_CAPACITY_BITS,
)
from qke.common.errors import InputError
from qke.common.limits import MAX_MU, MAX_ROUND_BITS
from qke.common.protocols import DEFAULT_PROTOCOL, GENERAL_PROTOCOL, PROTOCOLS, Protocol
from qke.common.quantities import (
    check_one_share_each,
    parse_attenuation,
    parse_count,
    parse_distance,
    parse_efficiency,
    parse_epsilon_setting,
    parse_intensities,
    parse_intensity_error,
    parse_qber,
    parse_rate,
    parse_shares,
    parse_speed,
    parse_z_basis,
)

FORMAT_VERSION = 1
# No flag or variable of a service sets these, so none can turn a real link into one for tests.
FILE_ONLY = ("for_tests",)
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

    @property
    def dialled_here(self) -> "Address":
        """Where a service that listens at this address is reached from its own host."""
        loopback = {ANY_HOST: "127.0.0.1", "0.0.0.0": "127.0.0.1", "::": "::1"}
        return self._replace(host=loopback.get(self.host, self.host))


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


def _kme_id(value: object) -> object:
    if not is_sae_id(value):
        raise InputError("a KME ID is 1 to 64 printable characters, in quotes")
    return value


def _word(value: object) -> str:
    return str(value).strip().lower()


def _protocol(value: object) -> str:
    if _word(value) not in PROTOCOLS:
        raise InputError(f"{value!r} is not one of {', '.join(PROTOCOLS)}")
    return _word(value)


def _code(value: object) -> str:
    return AUTO if _word(value) == AUTO else str(value).strip()


def _count(lowest: int, highest: int) -> Callable[[object], int]:
    return lambda value: parse_count(value, lowest, highest)


Endpoint = Annotated[Address, BeforeValidator(parse_address)]
Listener = Annotated[Address, BeforeValidator(parse_listen_address)]
Rate = Annotated[float, BeforeValidator(parse_rate)]
Speed = Annotated[float, BeforeValidator(parse_speed)]
Word = BeforeValidator(_word)


class Settings(BaseModel):
    # Each process validates one or two of these models, and building all would slow its start.
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)


Kind = TypeVar("Kind", bound=Settings)


class Misfit(InputError):
    """A value that is good alone, and not with the others."""

    def __init__(self, key: str, cause: str) -> None:
        super().__init__(cause)
        self.key = key


def validated(
    kind: type[Kind], values: Mapping[str, object], name: Callable[[str], str] = str
) -> Kind:
    """The one check of flags, configs and keywords. `name` says how the user wrote a key."""
    try:
        return kind.model_validate(dict(values))
    except ValidationError as error:
        problem = error.errors()[0]
        key = problem["loc"][0] if problem["loc"] else problem["ctx"]["error"].key
        cause = problem["msg"].removeprefix("Value error, ")
        raise InputError(f"{name(str(key))}: {cause[0].lower()}{cause[1:]}") from None


def needed_by_pulses(values: Mapping[str, object]) -> dict[str, str]:
    """If the values ask for laser pulses, what else must be set, or changed."""
    is_named = _word(values.get("source")) == "decoy"
    if not is_named and all(values.get(key) is None for key in ("intensities", "intensity_shares")):
        return {}
    traits = PROTOCOLS.get(_word(values.get("protocol")))
    needed = {} if traits and traits.bounds_each_basis else {"protocol": GENERAL_PROTOCOL}
    return needed if is_named else needed | {"source": "decoy"}


class Rules(Settings):
    """What Alice proposes, and the least that Bob accepts."""

    protocol: Annotated[str, BeforeValidator(_protocol)] = DEFAULT_PROTOCOL
    code: Annotated[str, BeforeValidator(_code)] = AUTO
    code2: str | None = None
    mu: Annotated[int, BeforeValidator(_count(0, MAX_MU))] = DEFAULT_MU
    epsilon: Annotated[float | str, BeforeValidator(parse_epsilon_setting)] = AUTO
    source: Annotated[Literal["qubit", "decoy"], Word] = "qubit"
    # Alice chooses those of these three that are not set.
    z_basis: Annotated[float | None, BeforeValidator(parse_z_basis)] = None
    intensities: Annotated[tuple[float, ...], BeforeValidator(parse_intensities)] | None = None
    intensity_shares: Annotated[tuple[float, ...], BeforeValidator(parse_shares)] | None = None
    intensity_error: Annotated[float, BeforeValidator(parse_intensity_error)] = 0.0
    pool_capacity_bits: Annotated[int, BeforeValidator(_count(1024, MAX_POOL_BITS))] = (
        POOL_CAPACITY_BITS
    )
    round_timeout: Annotated[float, Field(gt=0)] = 120.0
    require_epsilon: bool = False
    key_rate: Speed | None = None
    clock: Speed | None = None

    @property
    def traits(self) -> Protocol:
        return PROTOCOLS[self.protocol]

    @property
    def has_epsilon(self) -> bool:
        """Whether rounds state one where they can. The store's standing says if `improved` can."""
        return self.traits.states_epsilon and self.epsilon != NO_EPSILON

    @property
    def round_epsilon(self) -> float:
        return EPSILON if isinstance(self.epsilon, str) else self.epsilon

    @property
    def demands_epsilon(self) -> bool:
        """Whether no key is better than key without one."""
        return self.require_epsilon or not isinstance(self.epsilon, str)

    @property
    def is_paced(self) -> bool:
        return bool(self.key_rate or self.clock)

    @model_validator(mode="before")
    @classmethod
    def _fill_in_for_pulses(cls, values: dict[str, Any]) -> dict[str, Any]:
        return needed_by_pulses(values) | values

    @model_validator(mode="after")
    def _fit_together(self) -> Self:
        for key, value in needed_by_pulses(vars(self)).items():
            raise Misfit(key, f"laser pulses need {value}, not {vars(self)[key]}; leave it out")
        if self.intensities and self.intensity_shares:
            try:
                check_one_share_each(self.intensities, self.intensity_shares)
            except InputError as error:
                raise Misfit("intensity_shares", str(error)) from None
        remedy = f"choose the protocol {GENERAL_PROTOCOL}"
        if self.z_basis is not None and not self.traits.bounds_each_basis:
            raise Misfit("z_basis", f"{self.protocol} needs equal bases; {remedy}, or use auto")
        if self.epsilon == NO_EPSILON and (self.traits.needs_epsilon or self.require_epsilon):
            cause = "require_epsilon" if self.require_epsilon else self.protocol
            raise Misfit("epsilon", f"{cause} needs an ε; give a bound, or leave it out")
        if self.demands_epsilon and not self.has_epsilon:
            raise Misfit(
                "require_epsilon" if self.require_epsilon else "epsilon",
                f"{self.protocol} makes no key with an ε; choose the protocol {DEFAULT_PROTOCOL} "
                f"or {GENERAL_PROTOCOL}, or leave it out",
            )
        return self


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
    trace_out: Path | None = None


class PartyConfig(ServiceConfig, Rules):
    store: Path
    channel: Endpoint
    raw: Path | None = None  # a recording or a folder of them, in place of the channel
    apparatus: Path | None = None
    api_listen: Listener | None = None
    key_lifetime: Annotated[float, Field(gt=0)] = 3600.0
    alice_kme_id: Annotated[str, BeforeValidator(_kme_id)] = "alice"
    bob_kme_id: Annotated[str, BeforeValidator(_kme_id)] = "bob"
    app_ca: Path | None = None
    for_tests: bool = False
    applications: Annotated[tuple[dict[str, str], ...], BeforeValidator(_pairs)] | None = None

    def kme_id(self, side: str) -> str:
        return self.alice_kme_id if side == "alice" else self.bob_kme_id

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


class ChannelRules(Settings):
    qber: Annotated[float, BeforeValidator(parse_qber)] = CONDITIONS["qber"]
    loss: Rate = CONDITIONS["loss"]
    eve: Rate = CONDITIONS["eve"]
    attack: Annotated[Literal["intercept", "split"], Word] = "intercept"
    distance: Annotated[float, BeforeValidator(parse_distance)] = OPTICS["distance"]
    attenuation: Annotated[float, BeforeValidator(parse_attenuation)] = OPTICS["attenuation"]
    efficiency: Annotated[float, BeforeValidator(parse_efficiency)] = OPTICS["efficiency"]
    dark: Rate = OPTICS["dark"]


class ChannelConfig(ServiceConfig, ChannelRules):
    listen: Listener


CONFIGS: dict[str, Any] = {"alice": AliceConfig, "bob": BobConfig, "channel": ChannelConfig}


def own_keys(kind: type[Settings], settings: Mapping[str, object]) -> dict[str, object]:
    return {key: value for key, value in settings.items() if key in kind.model_fields}


def rules_of(settings: Mapping[str, object]) -> AliceRules:
    """Alice's rules among a whole link's settings."""
    return validated(AliceRules, own_keys(AliceRules, settings))
