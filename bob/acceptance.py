"""Bob refuses what is weaker than his own settings, before he builds anything for it. No I/O."""

from dataclasses import dataclass

from qke.common.codes.assisted import Code
from qke.common.codes.long_design import load_design
from qke.common.codes.names import parse_name
from qke.common.errors import InputError
from qke.common.files.matrices.library import load_code
from qke.common.keys.state import StoreState
from qke.common.limits import MAX_ROUND_BITS
from qke.common.protocol.messages import Proposal
from qke.common.protocol.recording_reader import RecordingReader
from qke.common.protocol.round import Aborted
from qke.common.protocol.terms import (
    Calibration,
    CodeIdentity,
    FiniteTerms,
    PaperTerms,
    Qubits,
    Stretch,
)
from qke.common.protocols import PROTOCOLS
from qke.common.security.parameter_estimation import abort_threshold, least_sample, sample_size
from qke.common.settings import Rules


@dataclass(frozen=True)
class Policy:
    """Bob's settings, with the code and the recording that they name."""

    rules: Rules
    fixed: Code | None = None
    reader: RecordingReader | None = None


def accept(proposal: Proposal, policy: Policy, state: StoreState) -> Code | None:
    """The code of a round of the paper's protocols."""
    terms, rules = proposal.terms, policy.rules
    _require(
        isinstance(proposal.raw, Stretch) == (policy.reader is not None),
        "only one party has a recording; give both --raw, or neither",
    )
    _check_source(proposal, policy)
    if isinstance(terms, Calibration):
        if terms.code:
            _same_code(terms.code, policy.fixed)
        else:
            _require(not policy.fixed, "only Bob is set to a fixed code; set one code on both")
        return None
    _require(
        [*PROTOCOLS].index(terms.protocol) >= [*PROTOCOLS].index(rules.protocol),
        f"Bob is set to {rules.protocol}, and {terms.protocol} is weaker; set one protocol on both",
    )
    if isinstance(terms, FiniteTerms):
        _check_finite(terms, rules)
        return None
    return _accept_paper(terms, policy, state)


def _check_source(proposal: Proposal, policy: Policy) -> None:
    raw, terms, rules = proposal.raw, proposal.terms, policy.rules
    z_basis = raw.z_basis if isinstance(raw, Qubits) else None
    if isinstance(terms, PaperTerms):
        _require(
            z_basis in (None, 0.5) and not raw.decoys,
            f"{terms.protocol} needs single qubits in equal bases",
        )
    elif isinstance(terms, FiniteTerms) and z_basis and rules.z_basis:
        _require(
            z_basis == rules.z_basis,
            f"Bob picks Z with the chance {rules.z_basis:g}; set one z_basis on both",
        )
    if not raw.decoys:
        _require(rules.source != "decoy", "only Bob is set to laser pulses; set one source on both")
        return
    _require(not policy.reader or policy.reader.z_share is not None, "pulses need their bases")
    for name, ours, theirs in (
        ("intensities", rules.intensities, raw.decoys.intensities),
        ("intensity_shares", rules.intensity_shares, raw.decoys.shares),
    ):
        _require(not ours or list(ours) == theirs, f"Bob has other {name}; set them alike on both")


def _check_finite(terms: FiniteTerms, rules: Rules) -> None:
    _require(
        terms.code_version == (version := load_design().version),
        f"Alice has version {terms.code_version} of the long codes and Bob version {version}; "
        "run one release on all sides",
    )
    _require(
        terms.epsilon <= rules.epsilon,
        f"Bob requires ε of at most {rules.epsilon:g}, not {terms.epsilon:.3g}; "
        "set one epsilon on both",
    )


def _accept_paper(terms: PaperTerms, policy: Policy, state: StoreState) -> Code:
    rules, fixed = policy.rules, policy.fixed
    _require(
        terms.protocol == "original" or terms.mu >= rules.mu,
        f"Bob requires mu of at least {rules.mu}, not {terms.mu}; set one mu on both",
    )
    code = _same_code(terms.code, fixed)
    block_bits = terms.blocks * code.n
    _require(code.m - code.c > terms.mu, "the code has no net gain")
    _require(block_bits <= MAX_ROUND_BITS, "the round is past the size limit")
    _require(terms.blocks * code.c <= state.level("kappa"), "the round needs more κ than Bob has")
    # A recording cannot send more qubits, so it pays for a small sample with a lower threshold.
    least = least_sample(block_bits) if policy.reader else sample_size(block_bits)
    _require(terms.sample_bits >= least, "the sample is too small")
    _require(
        terms.threshold <= abort_threshold(code.privacy_rate, terms.sample_bits),
        "the abort threshold is too high for the code",
    )
    return code


def _same_code(proposed: CodeIdentity, fixed: Code | None) -> Code:
    code = fixed or _named_code(proposed.name)
    _require(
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


def _require(condition: bool, otherwise: str) -> None:
    if not condition:
        raise Aborted("refused", otherwise)
