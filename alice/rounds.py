"""Alice's side of a round: the proposal, the raw bits, and then the protocol's steps. No I/O."""

from qke.alice import protocol
from qke.alice.finite_key import finite_key
from qke.alice.planning.planner import Plan, Planner
from qke.common.protocol import checks
from qke.common.protocol.intensities import Intensities
from qke.common.protocol.messages import Acceptance, Calibrated, Proposal, SiftedLevels
from qke.common.protocol.recording_reader import require_reader
from qke.common.protocol.round import Round, Steps
from qke.common.protocol.terms import Calibration, FiniteTerms, PaperTerms, Qubits


def run_round(round: Round, plan: Plan, planner: Planner) -> Steps[None]:
    raw, terms, code = plan.raw, plan.draft.terms, plan.draft.code
    round.begin(raw, terms)
    layout = checks.Layout()
    if isinstance(terms, PaperTerms) and code:
        layout = checks.paper_layout(round, terms, code)
    round.send(Proposal(round=round.number, raw=raw, terms=terms))
    yield from round.expect(Acceptance)
    if isinstance(raw, Qubits):
        levels = Intensities.draw(raw.decoys, raw.count, round.randomness) if raw.decoys else None
        with_bases = not isinstance(terms, PaperTerms)
        sifted = yield from protocol.send_and_sift(round, raw, with_bases, levels)
    else:
        sifted = require_reader(planner.reader).read(raw, not isinstance(terms, Calibration))
    if sifted.intensities:
        # Only now, when Eve can no longer treat a decoy and a signal differently.
        round.send(SiftedLevels(round=round.number, levels=sifted.intensities.to_send()))
        checks.require_possible(sifted.intensities)
    if isinstance(terms, FiniteTerms):
        return (yield from finite_key(round, terms, sifted, planner.source.errors))
    bits = yield from protocol.estimate(round, sifted, layout)
    if isinstance(terms, Calibration) or code is None:
        if planner.reader:
            planner.reader.learn(round.result())
        planner.judge(round.result(), round.store.state)
        round.outcome = "calibrated"
        round.send(Calibrated(round=round.number))
    elif terms.protocol == "improved":
        yield from protocol.improved(round, terms, code, bits, plan.draft.kappa_goal)
    else:
        yield from protocol.original(round, terms, code, bits)
