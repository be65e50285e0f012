"""Bob refuses what is weaker than his own settings, before he builds anything for it. No I/O."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from qke.bob.sources import Source
from qke.common.codes.assisted import Code
from qke.common.codes.names import parse_name
from qke.common.defaults import NO_EPSILON
from qke.common.errors import InputError
from qke.common.files.matrices.library import load_code
from qke.common.keys import standing
from qke.common.keys.state import StoreState
from qke.common.limits import MAX_ROUND_BITS
from qke.common.protocol.authentication import SAFE_MU
from qke.common.protocol.messages import Proposal
from qke.common.protocol.raw_source import RawData, open_source
from qke.common.protocol.round import Aborted, Round, Steps
from qke.common.protocol.sifting import Sifted
from qke.common.protocol.terms import (
    Calibration,
    CodeIdentity,
    PaperTerms,
    Qubits,
    Terms,
)
from qke.common.protocols import PROTOCOLS
from qke.common.security.parameter_estimation import abort_threshold, least_sample, sample_size
from qke.common.settings import Rules


class Policy:
    """Bob's settings, with the code and the source that they name. It outlives connections."""

    def __init__(
        self, rules: Rules, fixed: Code | None = None, data: RawData | None = None
    ) -> None:
        self.rules = rules
        self.fixed = fixed
        self.source: Source = open_source("bob", rules, data)


@dataclass(frozen=True)
class BobSide:
    """What Bob needs of a protocol. Its row in common/protocols.py names one of these.

    Each `Any` is the protocol's own: its terms, or what `accept` built for `steps`.
    """

    accept: Callable[[Any, Policy, StoreState], Any]
    steps: Callable[[Round, Any, Sifted, Any], Steps[None]]  # from step 6 to the commit


def side_of(terms: Terms) -> BobSide:
    side: BobSide = terms.traits.load("bob")
    return side


def accept(proposal: Proposal, policy: Policy, state: StoreState) -> Any:
    terms, rules = proposal.terms, policy.rules
    require(
        isinstance(proposal.raw, Qubits) == policy.source.uses_channel,
        "only one party has a recording; give both --raw, or neither",
    )
    _check_source(proposal, policy)
    if isinstance(terms, Calibration):
        if terms.code:
            _same_code(terms.code, policy.fixed)
        else:
            require(not policy.fixed, "only Bob is set to a fixed code; set one code on both")
        return None
    require(
        [*PROTOCOLS].index(terms.protocol) >= [*PROTOCOLS].index(rules.protocol),
        f"Bob is set to {rules.protocol}, and {terms.protocol} is weaker; set one protocol on both",
    )
    if epsilon := terms.stated_epsilon:
        require(
            epsilon <= rules.round_epsilon or rules.epsilon == NO_EPSILON,
            f"Bob requires ε of at most {rules.round_epsilon:g}, not {epsilon:.3g}; "
            "set one epsilon on both",
        )
    return side_of(terms).accept(terms, policy, state)


def _check_source(proposal: Proposal, policy: Policy) -> None:
    raw, terms, rules = proposal.raw, proposal.terms, policy.rules
    z_basis = raw.z_basis if isinstance(raw, Qubits) else None
    makes_key = not isinstance(terms, Calibration)
    if makes_key and not terms.traits.bounds_each_basis:
        require(
            z_basis in (None, 0.5) and not raw.decoys,
            f"{terms.protocol} needs single qubits in equal bases",
        )
    elif makes_key and z_basis and rules.z_basis:
        require(
            z_basis == rules.z_basis,
            f"Bob picks Z with the chance {rules.z_basis:g}; set one z_basis on both",
        )
    if not raw.decoys:
        require(rules.source != "decoy", "only Bob is set to laser pulses; set one source on both")
        return
    require(policy.source.knows_bases, "pulses need their bases")
    for name, ours, theirs in (
        ("intensities", rules.intensities, raw.decoys.intensities),
        ("intensity_shares", rules.intensity_shares, raw.decoys.shares),
    ):
        require(not ours or list(ours) == theirs, f"Bob has other {name}; set them alike on both")
    require(
        not rules.intensities or raw.decoys.intensity_error <= rules.intensity_error,
        "Bob allows a smaller intensity_error; set it alike on both",
    )


def accept_paper(terms: PaperTerms, policy: Policy, state: StoreState) -> Code:
    rules, fixed = policy.rules, policy.fixed
    require(
        not terms.traits.verifies_key or terms.mu >= rules.mu,
        f"Bob requires mu of at least {rules.mu}, not {terms.mu}; set one mu on both",
    )
    _check_bound(terms, rules, state)
    code = _same_code(terms.code, fixed)
    block_bits = terms.blocks * code.n
    require(code.m - code.c > terms.mu, "the code has no net gain")
    require(block_bits <= MAX_ROUND_BITS, "the round is past the size limit")
    require(terms.blocks * code.c <= state.level("kappa"), "the round needs more κ than Bob has")
    # A recording cannot send more qubits, so it pays for a small sample with a lower threshold.
    least = sample_size(block_bits) if policy.source.uses_channel else least_sample(block_bits)
    require(terms.sample_bits >= least, "the sample is too small")
    require(
        terms.threshold <= abort_threshold(code.privacy_rate, terms.sample_bits),
        "the abort threshold is too high for the code",
    )
    return code


def _check_bound(terms: PaperTerms, rules: Rules, state: StoreState) -> None:
    if terms.bound:
        require(terms.traits.states_epsilon, f"{terms.protocol} can have no ε")
        # The keyed hash that a smaller μ needs is not charged.
        require(terms.mu >= SAFE_MU, f"an ε needs mu of at least {SAFE_MU}")
    elif terms.traits.verifies_key:
        require(
            not (rules.demands_epsilon or state.requires_epsilon),
            "Bob requires an ε, and the terms have none; set one epsilon on both",
        )
        require(
            rules.epsilon == NO_EPSILON or standing.lacks_epsilon(state.standing),
            f"the terms have no ε, and Bob expects one; to do without, {standing.DROP_IT}",
        )


def _same_code(proposed: CodeIdentity, fixed: Code | None) -> Code:
    code = fixed or _named_code(proposed.name)
    require(
        code.fingerprint == proposed.fingerprint,
        f"the parties hold different matrices: Alice has {proposed.name} "
        f"({proposed.fingerprint[:8]}) and Bob has {code.name} ({code.fingerprint[:8]}); "
        "set one code on both",
    )
    return code


def _named_code(name: str) -> Code:
    # A peer's text names a geometry, never a file.
    try:
        if parsed := parse_name(name):
            return load_code(str(parsed))
    except InputError as error:
        raise Aborted("refused", str(error)) from None
    raise Aborted("refused", f"Bob does not hold the matrix {name}; set one code on both")


def require(condition: bool, otherwise: str) -> None:
    if not condition:
        raise Aborted("refused", otherwise)
