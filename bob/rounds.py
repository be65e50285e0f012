"""Bob's side of a round: his verdict on the proposal, the raw bits, and the steps. No I/O."""

from dataclasses import replace

from qke.bob import protocol
from qke.bob.acceptance import Policy, accept
from qke.bob.finite_key import finite_key
from qke.common.protocol import checks
from qke.common.protocol.intensities import Intensities
from qke.common.protocol.messages import Acceptance, Calibrated, Proposal, SiftedLevels
from qke.common.protocol.recording_reader import require_reader
from qke.common.protocol.round import Round, Steps
from qke.common.protocol.terms import Calibration, FiniteTerms, PaperTerms, Qubits


def run_round(round: Round, proposal: Proposal, policy: Policy) -> Steps[None]:
    raw, terms = proposal.raw, proposal.terms
    code = accept(proposal, policy, round.store.state)
    round.begin(raw, terms)
    layout = checks.Layout()
    if isinstance(terms, PaperTerms) and code:
        layout = checks.paper_layout(round, terms, code)
    if isinstance(raw, Qubits):
        round.send(Acceptance(round=round.number))
        sifted = yield from protocol.measure_and_sift(round, raw, not isinstance(terms, PaperTerms))
    else:
        # Read first: if Bob refuses the stretch, Alice has not yet used hers up.
        sifted = require_reader(policy.reader).read(raw, not isinstance(terms, Calibration))
        round.send(Acceptance(round=round.number))
    if raw.decoys:
        announced = yield from round.expect(SiftedLevels)
        intensities = Intensities.read(raw.decoys, announced.levels, len(sifted))
        checks.require_possible(intensities)
        sifted = replace(sifted, intensities=intensities)
    if isinstance(terms, FiniteTerms):
        return (yield from finite_key(round, terms, sifted))
    bits = yield from protocol.estimate(round, sifted, layout)
    if isinstance(terms, Calibration) or code is None:
        if policy.reader:
            policy.reader.learn(round.result())
        yield from round.expect(Calibrated)
        round.outcome = "calibrated"
    elif terms.protocol == "improved":
        yield from protocol.improved(round, terms, code, bits)
    else:
        yield from protocol.original(round, terms, code, bits)
