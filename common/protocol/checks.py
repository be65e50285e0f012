"""The verdicts of steps 5, 6, 9 and 10. Both parties reach them, from the same public data."""

from dataclasses import dataclass, replace

from qke.common.bits import BitArray, Bits
from qke.common.codes.assisted import Code
from qke.common.codes.gf2 import Matrix
from qke.common.protocol.intensities import Intensities
from qke.common.protocol.round import Aborted
from qke.common.protocol.sampling import shuffle
from qke.common.protocol.sifting import Sifted
from qke.common.protocol.terms import PaperTerms, Terms
from qke.common.report import RoundReport
from qke.common.security.decoy import contradiction, decoy_yield
from qke.common.security.parameter_estimation import abort_threshold


@dataclass(frozen=True)
class Layout:
    """How a round's shuffled bits divide into blocks and a sample, which is all the rest."""

    sample_bits: int = 1  # the least
    blocks: int = 0
    code: Code | None = None  # a calibration has none

    @property
    def block_bits(self) -> int:
        return self.blocks * self.code.n if self.code else 0

    def split(self, sifted: Sifted, seed: bytes) -> tuple[BitArray, Sifted]:
        """The blocks' bits, and the sample."""
        shuffled, start = shuffle(sifted.bits, seed), self.block_bits
        # Bases and intensities follow their bits.
        labels = replace(sifted, bits=Bits()).map(
            lambda part: part and Bits.pack(shuffle(part, seed)[start:])
        )
        return shuffled[:start], replace(labels, bits=Bits.pack(shuffled[start:]))


def begin(report: RoundReport, terms: Terms, code: Code | None) -> Layout:
    report.protocol = terms.protocol
    if not (isinstance(terms, PaperTerms) and code):
        return Layout()
    report.code, report.threshold = terms.code.name, terms.threshold
    return Layout(terms.sample_bits, terms.blocks, code)


def require_enough(report: RoundReport, sifted_bits: int, layout: Layout) -> None:
    report.sifted_bits = sifted_bits
    if sifted_bits < (needed := layout.block_bits + layout.sample_bits):
        raise Aborted("too_few_sifted", f"{sifted_bits:,} sifted bits, and {needed:,} are needed")


def compare_samples(report: RoundReport, sifted: Sifted, sample: Sifted, theirs: Bits) -> None:
    errors = sample.bits ^ theirs
    report.sample_bits, report.sample_errors = len(sample), errors.count()
    report.qber = report.sample_errors / report.sample_bits
    if sifted.bases and sample.bases:
        tested = sample.bases.count()
        x = (sifted.bases.count() - tested, tested, (errors & sample.bases).count())
        totals = (len(sifted) - len(sample), len(sample), report.sample_errors)
        z = tuple(total - part for total, part in zip(totals, x, strict=True))
        report.bases = {
            name: dict(zip(("bits", "test_bits", "test_errors"), counts, strict=True))
            for name, counts in (("Z", z), ("X", x))
        }
    if sifted.bases and sample.bases and sifted.intensities and sample.intensities:
        decoys, detections = sifted.intensities.settings, sifted.intensities.counts()
        in_z, tested_in_z = (
            sifted.intensities.counts(~sifted.bases),
            sample.intensities.counts(~sample.bases),
        )
        report.decoy = decoys.model_dump() | {
            "detections": detections,
            "key_detections": [all_ - part for all_, part in zip(in_z, tested_in_z, strict=True)],
            "test_detections": sample.intensities.counts(sample.bases),
            "test_errors": sample.intensities.counts(sample.bases & errors),
            "decoy_yield": decoy_yield(decoys, detections),
        }


def require_possible(intensities: Intensities) -> None:
    if objection := contradiction(intensities.settings, intensities.counts()):
        raise Aborted("refused", objection)


def require_few_errors(report: RoundReport, layout: Layout) -> None:
    if layout.code and report.threshold is not None:
        _require_below(report.sample_errors, report.sample_bits, report.threshold, "")
        # A recording's bases may be unequal. The whole sample then says little about the rare
        # one, and that is where an eavesdropper on the common one shows.
        for name, tally in (report.bases or {}).items():
            tested = int(tally["test_bits"])
            threshold = abort_threshold(layout.code.privacy_rate, tested)
            if threshold < 0:
                raise Aborted(
                    "too_many_errors",
                    f"the sample has too few bits in {name}, {tested:,}, to bound its error "
                    "rate; --protocol finite-key is made for unequal bases",
                )
            _require_below(int(tally["test_errors"]), tested, threshold, f" in {name}")
    report.block_bits, report.blocks = layout.block_bits, layout.blocks


def _require_below(errors: int, bits: int, threshold: float, where: str) -> None:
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
