"""Every message, in the order of a session. docs/protocol.md specifies them."""

import re
from typing import Annotated, ClassVar, Literal

from pydantic import Field

from qke.common.keys.state import PoolBits, Standing, StoreSummary
from qke.common.limits import (
    MAX_FILES,
    MAX_LIST,
    MAX_PIECES,
    MAX_QUBITS,
    MAX_ROUND_BITS,
    TEST_RATE_STEPS,
    WINDOW,
)
from qke.common.model import Count, Digest, Model, Rate, Text, Token, optional
from qke.common.protocol.terms import AnyTerms, Raw
from qke.common.quantities import MAX_ATTENUATION, MAX_DISTANCE
from qke.common.report import Reason
from qke.common.security.decoy import Decoys

QubitCount = Annotated[int, Field(ge=1, le=MAX_QUBITS)]
# Aligned recordings, each by the number of the round that aligned it.
Pieces = Annotated[list[Count], Field(max_length=MAX_PIECES)]
Correction = Literal["veto", "thinning"]
Refusal = Literal["empty", "uncollected", "unlisted", "full", "oversized"]
ApplicationName = Annotated[str, Field(min_length=1, max_length=64, pattern=r"^\P{Cc}*$")]

# Each kind of message and its `type` on the wire. A class adds itself, wherever it is defined.
NAMES: dict[type["Message"], str] = {}
KINDS: dict[str, type["Message"]] = {}


class Message(Model):
    """On the wire, its `type` is its class's name in snake case."""

    step: ClassVar[str] = "-"  # in the paper
    stage: ClassVar[str] = "planning"  # whose work leads up to it

    def __init_subclass__(cls, is_base: bool = False) -> None:
        if not is_base:
            NAMES[cls] = name = re.sub(r"\B(?=[A-Z])", "_", cls.__name__).lower()
            KINDS[name] = cls


class Sealed(Message, is_base=True):
    """A message outside any round, and so outside the tags. `seal` is an HMAC of the rest."""

    seal: Digest = bytes(32)


class Hello(Sealed):
    nonce: Token
    ledger: StoreSummary
    # Those of the pending rounds, again. An identical tag reuses nothing.
    tags: Annotated[list[Annotated[bytes, Field(max_length=16)]], Field(max_length=WINDOW)]
    least_kappa: Count  # that a round needs
    require_epsilon: bool = False
    standing: Standing | None = optional()  # once it is settled
    pool_capacity_bits: Count | None = optional()  # unless it is the default


class Welcome(Sealed):
    nonce: Token
    ledger: StoreSummary
    last_tag: Annotated[bytes, Field(max_length=16)]
    pool_capacity_bits: Count | None = optional()


class RoundMessage(Message, is_base=True):
    round: Count


class Receipt(RoundMessage, is_base=True):
    """Says that Bob has acted. The tags cover `nonce`, drawn after the act, so a relay cannot
    send this ahead of him: the two parties' transcripts would differ."""

    nonce: Token


class Proposal(RoundMessage):
    raw: Raw
    terms: AnyTerms


class Acceptance(RoundMessage):
    pass


class Abort(RoundMessage):
    reason: Reason
    detail: Text


class PulseLevels(Model):
    """A pulse is a signal unless one of the two strings has a 1 for it."""

    decoy: bytes
    vacuum: bytes


class PreparedPulses(Model):
    settings: Decoys
    levels: PulseLevels


class Prepare(Message):
    step, stage = "1-3", "qubits"
    batch: Token
    count: QubitCount
    bits: bytes
    bases: bytes
    pulses: PreparedPulses | None = None


class Measure(Message):
    step, stage = "4", "qubits"
    batch: Token
    count: QubitCount
    bases: bytes


class Outcomes(Message):
    step, stage = "4", "qubits"
    batch: Token
    sent: Count  # with the signals that the channel skipped as lost
    bits: bytes
    detected: bytes | None  # None if all were


class Measured(Receipt):
    step, stage = "4", "qubits"
    sent: Count
    detected: Count


class Bases(RoundMessage):
    step, stage = "5", "sifting"
    bases: bytes


class Kept(RoundMessage):
    step, stage = "5", "sifting"
    kept: bytes


class SiftedLevels(RoundMessage):
    step, stage = "5", "sifting"
    levels: PulseLevels


class Sample(RoundMessage):
    step, stage = "6", "sampling"
    seed: Digest
    bits: bytes


class BasisSample(RoundMessage):
    """Finite-key's sample: each bit is in it with the chance `shares`/4096, by its basis."""

    step, stage = "6", "sampling"
    seed: Digest
    shares: Annotated[
        list[Annotated[int, Field(ge=0, le=TEST_RATE_STEPS)]], Field(min_length=1, max_length=2)
    ]
    bits: bytes


class SampleReply(RoundMessage):
    step, stage = "6", "sampling"
    bits: bytes


class Calibrated(RoundMessage):
    """A calibration has no tags, so what it settles comes under a seal."""

    step, stage = "6", "sampling"
    standing: Standing | None = optional()
    seal: Digest | None = optional()


class Syndromes(RoundMessage):
    step, stage = "7", "correction"
    bits: bytes
    kappa_offset: Count | None = None


class Decoded(Receipt):
    step, stage = "8-9", "correction"
    blocks: bytes


class Check(RoundMessage):
    step, stage = "10", "check"
    positions: list[Count]
    bits: bytes
    kappa_needed: Count
    kappa_wanted: Count


class Passed(RoundMessage):
    step, stage = "10", "check"
    blocks: bytes


class RoundCheck(RoundMessage):
    step, stage = "10", "check"
    digest: Annotated[bytes, Field(min_length=4, max_length=4)]


class Spread(RoundMessage):
    """The Toeplitz matrix T, which spreads κ over the key of the whole round."""

    step, stage = "11", "commit"
    seed: bytes


class LeakCap(RoundMessage):
    step, stage = "7", "correction"
    qber: Rate  # from the samples so far, for the decoder
    leak_bits: Annotated[int, Field(ge=1, le=2 * MAX_ROUND_BITS)]
    first_rows: Count


class Disclosure(RoundMessage):
    step, stage = "7", "correction"
    bits: bytes


class Request(RoundMessage):
    step, stage = "8-9", "correction"
    bits: bytes


class Reconciled(Receipt):
    step, stage = "8-9", "correction"


class Verification(RoundMessage):
    step, stage = "10", "check"
    seed: bytes
    hash: bytes
    extractor_seed: bytes


class Verified(RoundMessage):
    step, stage = "10", "check"


class Ready(RoundMessage):
    """Bob has stored all that he needs to check Alice's tag, now or after a crash."""

    step, stage = "11", "commit"
    tag_offset: Count
    kappa_offset: Count
    shares: PoolBits


class Tag(RoundMessage):
    step, stage = "11", "commit"
    tag: Token


class Commit(RoundMessage):
    step, stage = "11", "commit"
    tag: Token


class Recording(Sealed, RoundMessage):
    """What a party has in place of the channel. Alice's bases follow at once, and the tags come
    too late to protect those, so the seal shows her that Bob has finished measuring."""

    step, stage = "1-4", "sifting"
    # Bob's rows match hers in order with "table". With "places", his numbers count her rows from
    # 0, whatever index she has.
    form: Literal["sifted", "table", "indexed", "places"]
    length: Count
    detected: Count = 0  # Bob's clicks, if he has dropped some, such as public ones
    index_digest: Annotated[bytes, Field(max_length=8)] = b""  # of Alice's index, if she has one
    stuck: Text = ""  # words for where the equipment was stuck, if it was
    corrections: Annotated[list[Correction], Field(max_length=2)] | None = optional()


class RecordedBases(RoundMessage):
    step, stage = "5", "sifting"
    count: Annotated[int, Field(ge=1, le=MAX_LIST)]
    index_gaps: list[Annotated[int, Field(ge=-(2**63), lt=2**63)]]  # none with the form "table"
    bases: bytes


class Aligned(RoundMessage):
    """The sifted bits that Bob keeps out of the key, each as a start, a stop, and so on."""

    step, stage = "5", "sifting"
    public: list[Count]
    stuck: list[Count]
    used_bits: Count  # the first of `public`, which may have made key and so stay secret


class Files(Sealed):
    """The finished files in Bob's folder that are not yet used."""

    runs: Annotated[list[Text], Field(max_length=MAX_FILES)]
    versions: Annotated[list[Text], Field(max_length=MAX_FILES)]


class FileDone(Sealed):
    """Bob's `file` is used, or with a `reason` set aside. Files go by their versions."""

    file: Text
    partner: Text | None
    reason: Text | None


class NextFile(Sealed, RoundMessage):
    """Opens the alignment of a file in a series, or of the next part of its time tags."""

    step, stage = "1-4", "sifting"
    file: Text
    is_new: bool
    waiting: Pieces  # those that Bob is to keep


class FileKind(Sealed, RoundMessage):
    step, stage = "1-4", "sifting"
    # Only time tags have these.
    window: Annotated[float, Field(gt=0)] | None
    channels: Annotated[list[Text], Field(max_length=4)]  # H, V, D and A, for messages
    is_calibration: bool  # whether the apparatus file was fitted to this recording


class ClickTimes(Sealed, RoundMessage):
    """Bob's next times, in steps: the first, and the gaps to the others."""

    step, stage = "5", "sifting"
    count: Annotated[int, Field(ge=0, le=1 << 20)]
    first: Annotated[int, Field(gt=-(2**62), lt=2**62)]
    gap_bytes: Annotated[int, Field(ge=1, le=8)]
    gaps: bytes
    ends: Literal["part", "file"] | None


class Paired(Sealed, RoundMessage):
    step, stage = "5", "sifting"
    count: Count  # all that Bob has announced since the last pairs, or 0 until the clocks are found
    paired: bytes


class ClickBases(Sealed, RoundMessage):
    step, stage = "5", "sifting"
    bases: bytes


class SameBases(Sealed, RoundMessage):
    step, stage = "5", "sifting"
    kept: bytes


class Join(Sealed, RoundMessage):
    """Opens the round after which stretches count the bits of these pieces, end to end."""

    step, stage = "5", "sifting"
    pieces: Pieces
    probed: Pieces


class ProbedBits(Sealed, RoundMessage):
    step, stage = "6", "sampling"
    bits: bytes


class Settled(Sealed, RoundMessage):
    step, stage = "5", "sifting"
    digest: Digest  # of the round's messages so far


class Finished(Message):
    """Alice has nothing more to propose from her recording."""

    reason: Reason | None
    detail: Text


class Conditions(Message):
    """From an operator, the values to change. From the channel, the values in force."""

    qber: Annotated[float, Field(ge=0, le=0.5)] | None = None
    loss: Rate | None = None
    eve: Rate | None = None
    attack: Literal["intercept", "split"] | None = None
    distance: Annotated[float, Field(ge=0, le=MAX_DISTANCE)] | None = None
    attenuation: Annotated[float, Field(ge=0, le=MAX_ATTENUATION)] | None = None
    efficiency: Annotated[float, Field(gt=0, le=1)] | None = None
    dark: Rate | None = None


class Unavailable(Message):
    """The channel will not measure this batch."""

    batch: Token
    detail: Text


class Order(Model):
    master: ApplicationName
    slave: ApplicationName
    size: Annotated[int, Field(ge=8, le=1 << 16, multiple_of=8)]
    key_ids: Annotated[list[Token], Field(min_length=1)]

    @property
    def bits(self) -> int:
        return self.size * len(self.key_ids)


class Draw(Sealed):
    sequence: Count
    limit: Count
    orders: list[Order]


class Drawn(Sealed):
    sequence: Count
    offset: Count
    refusals: list[Refusal | None]
