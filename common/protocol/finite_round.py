"""What both parties work out in a finite-key round, each for itself, from public data. No I/O."""

from collections.abc import Sequence
from dataclasses import dataclass

from qke.common.bits import BitArray, Bits
from qke.common.errors import PeerError
from qke.common.keys import commit
from qke.common.keys.state import TAG_KEY_BITS
from qke.common.limits import TEST_RATE_STEPS
from qke.common.protocol import checks, sampling
from qke.common.protocol.round import Aborted, Round
from qke.common.protocol.sifting import Sifted, select
from qke.common.protocol.terms import FiniteTerms
from qke.common.randomness import Randomness
from qke.common.report import RoundReport
from qke.common.security import assumptions
from qke.common.security.decoy import Decoys, single_photons, splitting
from qke.common.security.key_length import Budget, Tally, phase_error_bounds, qubit_entropy
from qke.common.security.leak_plan import LeakPlan
from qke.common.security.parameter_estimation import break_even, inverse_entropy

# About what reconciliation reaches near the highest error rates that give key.
_EFFICIENCY = 1.05


@dataclass(frozen=True, repr=False)
class Division:
    """The sifted bits, parted into the sample and the bits for key."""

    sifted: Sifted
    sample: Sifted
    kept: Bits  # 1 for each sifted bit that is not in the sample
    order_seed: bytes

    def key_bits(self) -> BitArray:
        """Scattered, so that every block meets the same error rate. ε holds in any order."""
        return sampling.scatter(select(self.sifted.bits, self.kept), self.order_seed)


def begin(round: Round, terms: FiniteTerms, sifted: Sifted) -> Sifted:
    """The bits that the round uses. Their number never depends on how many each basis has."""
    report = round.report
    checks.require_enough(report, len(sifted), checks.Layout(min(terms.sifted_bits, TAG_KEY_BITS)))
    report.epsilon = Budget.of(terms.epsilon).epsilon
    source = assumptions.PULSES if sifted.intensities else assumptions.SINGLE_QUBITS
    report.assumptions = [*assumptions.ALWAYS, source, *sifted.assumptions]
    commit.spend_epsilon(round.store, report)
    return sifted.map(lambda part: part[: terms.sifted_bits])


def divide(sifted: Sifted, seed: bytes, test_rates: Sequence[int]) -> Division:
    # Pulses give key in Z alone.
    if len(test_rates) != (2 if sifted.bases else 1) or (
        sifted.intensities and test_rates[-1] != TEST_RATE_STEPS
    ):
        raise PeerError("a sample whose shares do not fit the bases")
    stream = Randomness(seed)
    order_seed = stream.token()
    tested = sampling.random_sample(stream, len(sifted), test_rates, sifted.bases)
    if not 0 < tested.count() < len(sifted):
        raise Aborted("too_few_sifted", "the sample holds none of the bits, or all of them")
    sample = sifted.map(lambda part: select(part, tested))
    return Division(sifted, sample, ~tested, order_seed)


def tallies(report: RoundReport, division: Division) -> list[Tally]:
    if not report.bases:
        return [Tally(division.kept.count(), report.sample_bits, report.sample_errors)]
    return [
        Tally(int(each["bits"]), int(each["test_bits"]), int(each["test_errors"]))
        for each in report.bases.values()
    ]


def estimate_entropy(report: RoundReport, terms: FiniteTerms, division: Division) -> float:
    """Parameter estimation: the least that Eve does not know of the bits for key."""
    counts, tail = tallies(report, division), Budget.of(terms.epsilon).tail
    if (intensities := division.sifted.intensities) and (decoy := report.decoy):
        seen = decoy["key_detections"], decoy["test_detections"], decoy["test_errors"]
        single = single_photons(intensities.settings, *seen, tail)
        decoy["single_photon_bits"] = single.key_bits
        entropy_bits, bounds = single.entropy_bits, [single.phase_error_rate, 0.5]
    else:
        bounds = phase_error_bounds(counts, tail)
        entropy_bits = qubit_entropy(counts, bounds)
    for tally, bound in zip((report.bases or {}).values(), bounds, strict=False):
        tally["phase_error_bound"] = bound
    margin = max(0.0, _phase_errors(entropy_bits, division.kept.count()) - (report.qber or 0.0))
    report.threshold = break_even(margin, _EFFICIENCY)
    return entropy_bits


def settle_length(
    report: RoundReport, terms: FiniteTerms, entropy_bits: float, plan: LeakPlan
) -> int:
    """ℓ, with the whole cap on the leak charged. It is known before any syndrome leaves."""
    budget = Budget.of(terms.epsilon)
    key_bits = budget.key_bits(entropy_bits, plan.leak_bits)
    if key_bits <= TAG_KEY_BITS:
        decoy = report.decoy
        if decoy and (suspicion := splitting(Decoys.reported(decoy), decoy["detections"])):
            raise Aborted("decoy_check", f"no key is left: {suspicion}")
        raise Aborted("too_many_errors", f"no key is left {_describe_sample(report)}")
    phase_errors = _phase_errors(entropy_bits, plan.n)
    threshold = min(report.qber or 0.0, phase_errors)
    report.block_bits, report.blocks = plan.n, plan.blocks
    report.bound = {
        "m": plan.n + report.sample_bits,
        "k": report.sample_bits,
        "threshold": threshold,
        "nu": phase_errors - threshold,
        "entropy_bits": entropy_bits,
        "leak_bits": plan.leak_bits,
        **vars(budget),
        "epsilon": budget.epsilon,
        "key_bits": key_bits,
    } | {name: part for name, part in (("bases", report.bases), ("decoy", report.decoy)) if part}
    return key_bits


def _phase_errors(entropy_bits: float, n: int) -> float:
    """The one rate of phase errors that would leave n bits this entropy."""
    return inverse_entropy(1 - entropy_bits / n)


def _describe_sample(report: RoundReport) -> str:
    rates = [
        f"{each['test_errors'] / each['test_bits']:.1%} of {each['test_bits']:,} bits in {name}"
        if each["test_bits"]
        else f"no bit in {name}"
        for name, each in (report.bases or {}).items()
    ]
    return f"at an error rate of {report.qber:.2%}" + (f" ({' and '.join(rates)})" if rates else "")
