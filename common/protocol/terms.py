"""What a round is going to do: proposed by Alice, checked by Bob, and covered by the tags."""

from typing import Annotated, ClassVar, Literal

from pydantic import BeforeValidator, Field, SerializeAsAny
from pydantic_core import PydanticCustomError

from qke.common.limits import MAX_MU, MAX_QUBITS, MAX_ROUND_BITS, MIN_EPSILON
from qke.common.model import Count, Model, Rate, Text, Token, optional
from qke.common.protocols import PROTOCOLS, Protocol
from qke.common.security.decoy import Decoys
from qke.common.spans import Spans

BitCount = Annotated[int, Field(ge=1, le=2 * MAX_ROUND_BITS)]
Epsilon = Annotated[float, Field(ge=MIN_EPSILON, le=0.01)]


class Qubits(Model):
    """Raw bits that cross the quantum channel."""

    kind: Literal["qubits"] = "qubits"
    batch: Token
    count: Annotated[int, Field(ge=1, le=MAX_QUBITS)]  # those that the channel does not skip
    z_basis: Annotated[float, Field(gt=0, lt=1)] = 0.5  # each party's chance of picking Z
    decoys: Decoys | None = None  # for laser pulses


class Stretch(Model):
    """Raw bits from the parties' recordings, counted after sifting.

    They are the first `count` from `start` that lie in none of the `holes`.
    """

    kind: Literal["stretch"] = "stretch"
    start: Count
    count: BitCount
    holes: list[Count] = Field(default_factory=list)  # a start, a stop, a start and so on
    decoys: Decoys | None = None

    @classmethod
    def of(cls, spans: Spans, decoys: Decoys | None = None) -> "Stretch":
        return cls(start=spans.start, count=spans.size, holes=spans.holes.edges, decoys=decoys)

    @property
    def spans(self) -> Spans:
        holes = Spans.of_edges(self.holes)
        reach = Spans.between(self.start, self.start + self.count + holes.size)
        return (reach - holes).head(self.count)


class CodeIdentity(Model):
    name: Text
    fingerprint: Annotated[str, Field(pattern=r"^[0-9a-f]{64}$")]


class Terms(Model):
    """The base of each protocol's terms."""

    protocol: str
    counts_each_basis: ClassVar[bool] = True  # or the bases of the channel's bits are dropped

    @property
    def stated_epsilon(self) -> float | None:
        return None

    @property
    def traits(self) -> Protocol:
        return PROTOCOLS[self.protocol]


class Calibration(Terms):
    """Steps 1 to 6 with every bit in the sample, to learn the loss and the error rate."""

    protocol: str = "calibration"
    code: CodeIdentity | None


class PaperBound(Model):
    """With these, E1 spans the round, and the round must pass the rule behind its ε."""

    epsilon: Epsilon
    shuffled: bool  # or only the sample is random, and the blocks take the other bits in turn


class PaperTerms(Terms):
    counts_each_basis = False
    code: CodeIdentity
    blocks: BitCount
    sample_bits: BitCount  # δn · blocks
    mu: Annotated[int, Field(ge=0, le=MAX_MU)]
    threshold: Rate
    bound: PaperBound | None = optional()

    @property
    def stated_epsilon(self) -> float | None:
        return self.bound.epsilon if self.bound else None


class FiniteTerms(Terms):
    sifted_bits: Annotated[int, Field(ge=2, le=MAX_ROUND_BITS)]  # any more are dropped
    epsilon: Epsilon
    code_version: Count  # of the long codes

    @property
    def stated_epsilon(self) -> float:
        return self.epsilon


def _of_their_protocol(fields: object) -> object:
    if not isinstance(fields, dict):
        return fields
    if (name := fields.get("protocol")) == "calibration":
        return Calibration.model_validate(fields)
    if not (isinstance(name, str) and name in PROTOCOLS):
        raise PydanticCustomError("unknown_protocol", "no such protocol")
    return PROTOCOLS[name].load("terms").model_validate(fields)


Raw = Annotated[Qubits | Stretch, Field(discriminator="kind")]
AnyTerms = Annotated[SerializeAsAny[Terms], BeforeValidator(_of_their_protocol)]
