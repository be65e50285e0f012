"""A link as its node sees it: a key service that is asked for its status, pads and tag keys."""

import asyncio
import contextlib
import math
from collections.abc import AsyncIterator, Callable, Iterable
from typing import Annotated, Any, NoReturn, Protocol

from pydantic import BaseModel, Field, ValidationError

from qke.common.errors import QkeError
from qke.common.log import Log
from qke.node.messages import MAX_LINK_KEYS, Fault
from qke.node.network import Link

POLL_SECONDS = 0.5
ANSWER_SECONDS = 3.0
# A link that has failed a hop is avoided for a while, which doubles until a hop succeeds.
_SHORTEST_REST, _LONGEST_REST = 0.5, 8.0

_Positive = Annotated[int, Field(gt=0, lt=1 << 24)]
_Keys = Annotated[int, Field(ge=0, lt=1 << 38)]


class EtsiClient(Protocol):
    """An ETSI GS QKD 014 client, for one partner. Every failure is a QkeError."""

    async def status(self) -> dict[str, Any]: ...

    async def take(self, number: int, size: int) -> dict[str, bytes]: ...

    async def get(self, key_ids: Iterable[str]) -> dict[str, bytes]: ...


class LinkFailed(Exception):
    def __init__(self, fault: Fault) -> None:
        self.fault: Fault = fault


class Status(BaseModel):
    """Clause 6.1 of the standard."""

    key_size: _Positive
    min_key_size: _Positive
    max_key_size: _Positive
    stored_key_count: _Keys
    max_key_count: _Keys
    max_key_per_request: Annotated[int, Field(gt=0)]
    status_extension: Any = None

    def order_for(self, bits: int) -> tuple[int, int]:
        """The number and the size of the fewest keys that hold `bits`."""
        # A status does not say which sizes are served, so keep to the grid of those that it names.
        grain = math.lcm(8, math.gcd(self.key_size, self.min_key_size, self.max_key_size))
        number = math.ceil(bits / max(grain, self.max_key_size // grain * grain))
        return number, grain * math.ceil(max(bits / number, self.min_key_size) / grain)

    @property
    def requires_epsilon(self) -> bool:
        extension = self.status_extension
        return isinstance(extension, dict) and extension.get("qke_requires_epsilon") is True


class Supply:
    def __init__(self, link: Link, service: EtsiClient, log: Log, is_qke: bool) -> None:
        """A qke link says if it requires an ε. Of any other, the network file is believed."""
        self._must_affirm_epsilon = link.require_epsilon and is_qke
        self.bits = self.capacity_bits = 0
        self._service = service
        self._log = log
        self._subject = f"link {link.name}"
        self._status: Status | None = None
        self._status_fault: Fault | None = "unknown"
        self._hop_fault: Fault = "refusing"
        self._rest, self._rests_until = _SHORTEST_REST, -math.inf
        self._runs_low = asyncio.Event()

    @property
    def fault(self) -> Fault | None:
        is_resting = asyncio.get_running_loop().time() < self._rests_until
        return self._status_fault or (self._hop_fault if is_resting else None)

    async def watch(self, changed: Callable[[], None]) -> NoReturn:
        while True:
            self._runs_low.clear()
            await self._poll()
            changed()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(POLL_SECONDS):
                    await self._runs_low.wait()

    async def draw(self, bits: int) -> dict[str, bytes]:
        """Fresh link keys that hold at least `bits`, by their IDs."""
        if self.fault or not self._status:
            raise LinkFailed(self.fault or "unknown")
        status, keys = self._status, dict[str, bytes]()
        number, size = status.order_for(bits)
        if number * size > self.bits or number > MAX_LINK_KEYS:
            raise LinkFailed("low")
        self.bits -= number * size
        async with self._asking():
            for start in range(0, number, status.max_key_per_request):
                some = min(number - start, status.max_key_per_request)
                keys |= await self._service.take(some, size)
            if len(keys) != number or any(8 * len(key) != size for key in keys.values()):
                raise QkeError(f"its key service did not give {number} key(s) of {size} bits")
            if any(len(key_id) > 64 for key_id in keys):
                raise QkeError("its key service gave a key_ID that is no UUID")
        # Only now, or the next status could be from before this draw.
        if 2 * self.bits < status.stored_key_count * status.key_size:
            self._runs_low.set()
        return keys

    async def collect(self, key_ids: list[str]) -> dict[str, bytes]:
        """The link keys that the neighbour drew, in the order of their IDs."""
        if self._status_fault or not self._status:
            raise LinkFailed(self._status_fault or "unknown")
        most, keys = self._status.max_key_per_request, dict[str, bytes]()
        async with self._asking():
            for start in range(0, len(key_ids), most):
                keys |= await self._service.get(key_ids[start : start + most])
            if keys.keys() != set(key_ids):
                raise QkeError("its key service gave other keys than were asked for")
        return {key_id: keys[key_id] for key_id in key_ids}

    def hop_failed(self, fault: Fault) -> None:
        # Hops that fail together count once.
        if not self.fault:
            self._hop_fault = fault
            # Trying a silent link again keeps a caller waiting, so that is done less often.
            self._rest = max(self._rest, ANSWER_SECONDS if fault == "late" else 0)
            self._rests_until = asyncio.get_running_loop().time() + self._rest
            self._rest = min(2 * self._rest, _LONGEST_REST)

    def hop_succeeded(self) -> None:
        self._rest = _SHORTEST_REST

    async def _poll(self) -> None:
        try:
            async with self._asking():
                self._status = status = _parsed(await self._service.status())
        except LinkFailed:
            self._status_fault = "silent"
            return
        self.bits = status.stored_key_count * status.key_size
        self.capacity_bits = max(self.bits, status.max_key_count * status.key_size)
        if self._must_affirm_epsilon and not status.requires_epsilon:
            self._status_fault = "no_epsilon"
            self._problem(
                "it is not used until require_epsilon is in force there, as the network file says"
            )
        elif self._status_fault:
            self._status_fault = None
            self._log.recovered(self._subject, f"the {self._subject} answers")

    @contextlib.asynccontextmanager
    async def _asking(self) -> AsyncIterator[None]:
        try:
            async with asyncio.timeout(ANSWER_SECONDS):
                yield
        except TimeoutError:
            self._problem(f"its key service gave no answer within {ANSWER_SECONDS:g} s")
            raise LinkFailed("late") from None
        except QkeError as error:
            self._problem(str(error))
            raise LinkFailed("refusing") from None

    def _problem(self, cause: str) -> None:
        # A vendor's words must not pass for lines of our log.
        self._log.problem(self._subject, f"the {self._subject}: {' '.join(cause[:300].split())}")


def _parsed(answer: dict[str, Any]) -> Status:
    try:
        return Status.model_validate(answer)
    except ValidationError as error:
        field = ".".join(map(str, error.errors()[0]["loc"]))
        raise QkeError(f"its key service's status has no valid {field or 'fields'}") from None
