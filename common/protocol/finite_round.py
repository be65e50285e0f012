"""What both parties work out in a finite-key round, each for itself, from public data. No I/O."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from qke.common.bits import Bits
from qke.common.errors import PeerError
from qke.common.keys.state import TAG_KEY_BITS
from qke.common.limits import TEST_RATE_STEPS
from qke.common.protocol import checks, sampling
from qke.common.protocol.round import Aborted, Round
from qke.common.protocol.sifting import Sifted, select
from qke.common.protocol.terms import FiniteTerms
from qke.common.protocol.wire import read_bits
from qke.common.randomness import Randomness
from qke.common.report import RoundReport
from qke.common.security.decoy import splitting
from qke.common.security.decoy_bound import single_photons
from qke.common.security.key_length import Budget, phase_error_bounds, qubit_entropy
from qke.common.security.leak_plan import LeakPlan
from qke.common.security.parameter_estimation import break_even, inverse_entropy
from qke.common.security.sample_counts import SampleCounts

# About what reconciliation reaches near the highest error rates that give key.
_EFFICIENCY = 1.05


@dataclass(frozen=True, repr=False)
class Division:
    """The sifted bits, parted into the sample and the bits for key."""

    sifted: Sifted
    sample: Sifted
    kept: Bits  # 1 for each sifted bit that is not in the sample
    order_seed: bytes
    z_test_rate: float  # the chance that each bit in Z had of joining the sample

    def compare(self, round: Round, theirs: bytes) -> SampleCounts:
        bits = read_bits(theirs, len(self.sample))
        return checks.compare_samples(round, self.sifted, self.sample, bits, self.z_test_rate)

    def key_bits(self) -> Bits:
        """Scattered, so that every block meets the same error rate. ε holds in any order."""
        return sampling.scatter(select(self.sifted.bits, self.kept), self.order_seed)


def begin(round: Round, terms: FiniteTerms, sifted: Sifted) -> Sifted:
    """The bits that the round uses. Their number never depends on how many each basis has."""
    checks.require_enough(round, len(sifted), checks.Layout(min(terms.sifted_bits, TAG_KEY_BITS)))
    round.spend_epsilon(sifted.guarantee(Budget.of(terms.epsilon).epsilon))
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
    return Division(sifted, sample, ~tested, order_seed, test_rates[0] / TEST_RATE_STEPS)


@dataclass(frozen=True)
class Entropy:
    """Parameter estimation: the least that Eve does not know of the bits for key."""

    bits: float
    phase_errors: Sequence[float]  # the bound on their rate, for each tally
    single_photon_bits: float = 0.0
    vacuum_bits: float = 0.0


def estimate_entropy(counts: SampleCounts, budget: Budget) -> Entropy:
    if decoy := counts.decoy:
        single = single_photons(decoy, budget.tail)
        bounds = [single.phase_error_rate, 0.5]
        return Entropy(single.entropy_bits, bounds, single.key_bits, single.vacuum_bits)
    bounds = phase_error_bounds(counts.tallies, budget.tail)
    return Entropy(qubit_entropy(counts.tallies, bounds), bounds)


def settle_length(
    report: RoundReport, counts: SampleCounts, budget: Budget, entropy: Entropy, plan: LeakPlan
) -> int:
    """ℓ, with the whole cap on the leak charged. It is known before any syndrome leaves."""
    key_bits = budget.key_bits(entropy.bits, plan.leak_bits)
    if key_bits <= TAG_KEY_BITS:
        decoy = counts.decoy
        if decoy and (suspicion := splitting(decoy.settings, decoy.detections)):
            raise Aborted("decoy_check", f"no key is left: {suspicion}")
        raise Aborted("too_many_errors", f"no key is left {_describe_sample(counts)}")
    phase_errors = _phase_errors(entropy.bits, plan.n)
    threshold = min(counts.qber, phase_errors)
    report.block_bits, report.blocks = plan.n, plan.blocks
    report.bound = {
        "m": plan.n + counts.overall.test_bits,
        "k": counts.overall.test_bits,
        "threshold": threshold,
        "nu": phase_errors - threshold,
        "entropy_bits": entropy.bits,
        "leak_bits": plan.leak_bits,
        **vars(budget),
        "epsilon": budget.epsilon,
        "key_bits": key_bits,
    } | _details(counts, entropy)
    return key_bits


def report_entropy(report: RoundReport, counts: SampleCounts, entropy: Entropy) -> None:
    details = _details(counts, entropy)
    report.bases, report.decoy = details.get("bases"), details.get("decoy")
    margin = max(0.0, _phase_errors(entropy.bits, counts.overall.bits) - counts.qber)
    report.threshold = break_even(margin, _EFFICIENCY)


def _details(counts: SampleCounts, entropy: Entropy) -> dict[str, Any]:
    """The counts for each basis and intensity, with their bounds."""
    details: dict[str, Any] = {}
    if bases := checks.bases_as_json(counts):
        for tally, bound in zip(bases.values(), entropy.phase_errors, strict=True):
            tally["phase_error_bound"] = bound
        details["bases"] = bases
    if decoy := checks.decoy_as_json(counts):
        details["decoy"] = decoy | {
            "single_photon_bits": entropy.single_photon_bits,
            "vacuum_bits": entropy.vacuum_bits,
        }
    return details


def _phase_errors(entropy_bits: float, n: int) -> float:
    """The one rate of phase errors that would leave n bits this entropy."""
    return inverse_entropy(1 - entropy_bits / n)


def _describe_sample(counts: SampleCounts) -> str:
    rates = [
        f"{each.test_errors / each.test_bits:.1%} of {each.test_bits:,} bits in {name}"
        if each.test_bits
        else f"no bit in {name}"
        for name, each in counts.by_basis.items()
    ]
    return f"at an error rate of {counts.qber:.2%}" + (f" ({' and '.join(rates)})" if rates else "")
