"""Alice's side of a round: the proposal, the raw bits, and then the protocol's steps. No I/O."""

from qke.alice import protocol
from qke.alice.finite_key import finite_key
from qke.alice.planning.planner import Plan, Planner
from qke.common.protocol import checks
from qke.common.protocol.messages import Acceptance, Calibrated, Proposal
from qke.common.protocol.recording_reader import require_reader
from qke.common.protocol.round import Round, Steps
from qke.common.protocol.terms import Calibration, FiniteTerms, PaperTerms, Qubits


def run_round(round: Round, plan: Plan, planner: Planner) -> Steps[None]:
    raw, terms, code = plan.raw, plan.draft.terms, plan.draft.code
    layout = checks.begin(round.report, terms, code)
    round.send(Proposal(round=round.number, raw=raw, terms=terms))
    yield from round.expect(Acceptance)
    if isinstance(raw, Qubits):
        sifted = yield from protocol.send_and_sift(round, raw, not isinstance(terms, PaperTerms))
    else:
        sifted = require_reader(planner.reader).read(raw, not isinstance(terms, Calibration))
    if isinstance(terms, FiniteTerms):
        return (yield from finite_key(round, terms, sifted, planner.source.errors))
    bits = yield from protocol.estimate(round, sifted, layout)
    if isinstance(terms, Calibration) or code is None:
        if planner.reader:
            planner.reader.learn(round.report)
        planner.judge(round.report, round.store.state)
        round.report.outcome = "calibrated"
        round.send(Calibrated(round=round.number))
    elif terms.protocol == "improved":
        yield from protocol.improved(round, terms, code, bits, plan.draft.kappa_goal)
    else:
        yield from protocol.original(round, terms, code, bits)
