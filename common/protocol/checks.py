"""The verdicts of steps 5, 6, 9 and 10. Both parties reach them, from the same public data."""

from dataclasses import asdict, dataclass

from qke.common.bits import BitArray, Bits
from qke.common.codes.assisted import Code
from qke.common.codes.gf2 import Matrix
from qke.common.protocol.round import Aborted
from qke.common.protocol.terms import PaperTerms, Terms
from qke.common.report import RoundReport
from qke.common.security.finite_plan import FinitePlan

# What turns a round's blocks into key. A calibration has none.
Method = Code | FinitePlan | None


@dataclass(frozen=True)
class Layout:
    """How a round's shuffled bits divide into blocks and a sample."""

    block_bits: int
    sample_bits: int
    blocks: int = 0
    # The paper's sample is all that is left over. A finite-key bound fixes its size.
    exact_sample: bool = False

    @property
    def sifted_bits(self) -> int:
        return self.block_bits + self.sample_bits

    def split(self, shuffled: BitArray) -> tuple[BitArray, Bits]:
        stop = self.sifted_bits if self.exact_sample else None
        return shuffled[: self.block_bits], Bits.pack(shuffled[self.block_bits : stop])


def begin(report: RoundReport, terms: Terms, method: Method) -> Layout:
    report.protocol = terms.protocol
    if isinstance(terms, PaperTerms) and isinstance(method, Code):
        report.code, report.threshold = terms.code.name, terms.threshold
        return Layout(terms.blocks * method.n, terms.sample_bits, terms.blocks)
    if isinstance(method, FinitePlan):
        bound = method.bound
        report.threshold, report.epsilon = bound.threshold, bound.epsilon
        report.bound = asdict(bound) | {"epsilon": bound.epsilon, "key_bits": bound.key_bits}
        return Layout(bound.n, bound.k, method.blocks, exact_sample=True)
    return Layout(block_bits=0, sample_bits=1)


def require_enough(report: RoundReport, sifted_bits: int, layout: Layout) -> None:
    report.sifted_bits = sifted_bits
    if sifted_bits < layout.sifted_bits:
        raise Aborted(
            "too_few_sifted", f"{sifted_bits:,} sifted bits, and {layout.sifted_bits:,} are needed"
        )


def compare_samples(report: RoundReport, ours: Bits, theirs: Bits) -> None:
    report.sample_bits, report.sample_errors = len(ours), (ours ^ theirs).count()
    report.qber = report.sample_errors / report.sample_bits


def require_few_errors(report: RoundReport, layout: Layout) -> None:
    if (
        report.threshold is not None
        and report.sample_errors > report.threshold * report.sample_bits
    ):
        raise Aborted(
            "too_many_errors",
            f"the error rate {report.qber:.2%} is above the threshold {report.threshold:.2%}",
        )
    report.block_bits, report.blocks = layout.block_bits, layout.blocks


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
