"""The verdicts of steps 5, 6, 9 and 10. Both parties reach them, from the same public data."""

from dataclasses import asdict, dataclass, replace
from typing import Any

from qke.common.bits import Bits
from qke.common.codes.assisted import Code
from qke.common.codes.gf2 import Matrix
from qke.common.protocol.round import Aborted, Round
from qke.common.protocol.sampling import exact_sample, shuffle
from qke.common.protocol.sifting import Sifted, select
from qke.common.protocol.terms import PaperTerms
from qke.common.protocols import GENERAL_PROTOCOL
from qke.common.report import RoundReport
from qke.common.security.decoy import DecoyCounts, decoy_yield
from qke.common.security.key_length import Tally
from qke.common.security.parameter_estimation import abort_threshold
from qke.common.security.sample_counts import SampleCounts


@dataclass(frozen=True)
class Layout:
    """How a round's sifted bits divide into blocks and a sample, which is all the rest."""

    sample_bits: int = 1  # the least
    blocks: int = 0
    code: Code | None = None  # a calibration has none
    threshold: float = 1.0  # the highest error rate that the sample may show
    is_shuffled: bool = True

    @classmethod
    def of(cls, terms: PaperTerms, code: Code) -> "Layout":
        is_shuffled = not terms.bound or terms.bound.shuffled
        return cls(terms.sample_bits, terms.blocks, code, terms.threshold, is_shuffled)

    @property
    def block_bits(self) -> int:
        return self.blocks * self.code.n if self.code else 0

    def split(self, sifted: Sifted, seed: bytes) -> tuple[Bits, Sifted]:
        """The blocks' bits, and the sample."""
        if not self.is_shuffled:
            picked = exact_sample(seed, len(sifted), len(sifted) - self.block_bits)
            return select(sifted.bits, ~picked), sifted.map(lambda part: select(part, picked))
        shuffled, start = shuffle(sifted.bits, seed), self.block_bits
        # Bases and intensities follow their bits.
        labels = replace(sifted, bits=Bits()).map(
            lambda part: part and Bits.pack(shuffle(part, seed)[start:])
        )
        return Bits.pack(shuffled[:start]), replace(labels, bits=Bits.pack(shuffled[start:]))


def require_enough(round: Round, sifted_bits: int, layout: Layout) -> None:
    round.note_sifted(sifted_bits)
    if sifted_bits < (needed := layout.block_bits + layout.sample_bits):
        raise Aborted("too_few_sifted", f"{sifted_bits:,} sifted bits, and {needed:,} are needed")


def compare_samples(
    round: Round, sifted: Sifted, sample: Sifted, theirs: Bits, z_test_rate: float = 0.0
) -> SampleCounts:
    errors = round.sample_errors = sample.bits ^ theirs
    counts = round.counts = _count(sifted, sample, errors, z_test_rate)
    report, overall = round.report, counts.overall
    report.sample_bits, report.sample_errors = overall.test_bits, overall.test_errors
    report.qber = counts.qber
    report.bases, report.decoy = bases_as_json(counts), decoy_as_json(counts)
    return counts


def _count(sifted: Sifted, sample: Sifted, errors: Bits, z_test_rate: float) -> SampleCounts:
    both = Tally(len(sifted) - len(sample), len(sample), errors.count())
    if not (sifted.bases and sample.bases):
        return SampleCounts(both)
    tested, errors_in_x = sample.bases.count(), errors & sample.bases
    x = Tally(sifted.bases.count() - tested, tested, errors_in_x.count())
    z = Tally(both.bits - x.bits, both.test_bits - tested, both.test_errors - x.test_errors)
    if not (sifted.intensities and sample.intensities):
        return SampleCounts(both, (z, x))
    in_z = zip(
        sifted.intensities.counts(~sifted.bases),
        sample.intensities.counts(~sample.bases),
        strict=True,
    )
    decoy = DecoyCounts(
        sifted.intensities.settings,
        detections=sifted.intensities.counts(),
        key_detections=[found - in_sample for found, in_sample in in_z],
        test_detections=sample.intensities.counts(sample.bases),
        test_errors=sample.intensities.counts(errors_in_x),
        z_test_errors=sample.intensities.counts(errors ^ errors_in_x),
        z_test_rate=z_test_rate,
    )
    return SampleCounts(both, (z, x), decoy)


def bases_as_json(counts: SampleCounts) -> dict[str, dict[str, float]] | None:
    return {name: asdict(tally) for name, tally in counts.by_basis.items()} or None


def decoy_as_json(counts: SampleCounts) -> dict[str, Any] | None:
    if not (decoy := counts.decoy):
        return None
    found = {name: value for name, value in vars(decoy).items() if name != "settings"}
    found["decoy_yield"] = decoy_yield(decoy.settings, decoy.detections)
    return decoy.settings.model_dump() | found


def require_few_errors(round: Round, counts: SampleCounts, layout: Layout) -> None:
    if not layout.code:
        return
    _require_below(counts.overall, layout.threshold, "")
    # A recording's bases may be unequal. The whole sample then says little about the rare one,
    # and that is where an eavesdropper on the common one shows.
    for name, tally in counts.by_basis.items():
        threshold = abort_threshold(layout.code.privacy_rate, tally.test_bits)
        if threshold < 0:
            raise Aborted(
                "too_many_errors",
                f"the sample has too few bits in {name}, {tally.test_bits:,}, to bound its error "
                f"rate; --protocol {GENERAL_PROTOCOL} is made for unequal bases",
            )
        _require_below(tally, threshold, f" in {name}")
    round.report.block_bits, round.report.blocks = layout.block_bits, layout.blocks


def _require_below(tally: Tally, threshold: float, where: str) -> None:
    errors, bits = tally.test_errors, tally.test_bits
    if errors > threshold * bits:
        raise Aborted(
            "too_many_errors",
            f"the error rate {errors / bits:.2%}{where} is above the threshold {threshold:.2%}",
        )


def keep_decoded(report: RoundReport, blocks: Matrix, decoded: Bits) -> Matrix:
    report.blocks_failed_syndrome = len(decoded) - decoded.count()
    if not decoded.count():
        raise Aborted("syndrome_check", "no block decoded")
    return _keep(blocks, decoded)


def keep_passed(report: RoundReport, blocks: Matrix, passed: Bits) -> Matrix:
    report.blocks_failed_check = len(passed) - passed.count()
    if not passed.count():
        raise Aborted("mu_check", "no block passed the μ check")
    return _keep(blocks, passed)


def _keep(blocks: Matrix, kept: Bits) -> Matrix:
    return blocks if kept.count() == len(kept) else blocks.take_columns(kept.unpack() == 1)
