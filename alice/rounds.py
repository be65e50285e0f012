"""Alice's side of a round: the proposal, the raw bits, and then the protocol's steps. No I/O."""

from qke.alice.planning.planner import Plan, Planner
from qke.alice.protocol import estimate
from qke.common.keys import standing
from qke.common.protocol import wire
from qke.common.protocol.checks import Layout
from qke.common.protocol.messages import Acceptance, Calibrated, Proposal
from qke.common.protocol.round import Round, Steps
from qke.common.protocol.terms import Calibration
from qke.common.protocol.world import Notice


def run_round(round: Round, plan: Plan, planner: Planner) -> Steps[None]:
    raw, terms, source = plan.raw, plan.draft.terms, planner.source
    round.begin(raw, terms)
    round.send(Proposal(round=round.number, raw=raw, terms=terms))
    yield from round.expect(Acceptance)
    sifted = yield from source.take(round, raw, terms)
    if not isinstance(terms, Calibration):
        errors = source.errors_for(raw)
        return (yield from planner.side.steps(round, terms, sifted, plan.draft, errors))
    # A recording's calibration keeps its order, which shows where the errors are.
    yield from estimate(round, sifted, Layout(is_shuffled=source.uses_channel))
    source.calibrated(round.result())
    before = round.store.state.standing
    planner.judge(round.result(), round.store)
    round.outcome = "calibrated"
    state = round.store.state
    calibrated = Calibrated(round=round.number, standing=standing.announce(state))
    if state.standing != before:
        round.world.emit(Notice(standing.describe(state.standing)))
    if calibrated.standing:
        calibrated = wire.sealed(calibrated, bytes.fromhex(state.secret), round.connection)
    round.send(calibrated)
