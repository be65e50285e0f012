"""Bob's side of a round: his verdict on the proposal, the raw bits, and the steps. No I/O."""

from qke.bob.acceptance import Policy, accept, side_of
from qke.bob.protocol import estimate
from qke.common.keys import standing
from qke.common.protocol import wire
from qke.common.protocol.checks import Layout
from qke.common.protocol.messages import Calibrated, Proposal
from qke.common.protocol.round import Round, Steps
from qke.common.protocol.terms import Calibration
from qke.common.protocol.world import Notice


def run_round(round: Round, proposal: Proposal, policy: Policy) -> Steps[None]:
    raw, terms = proposal.raw, proposal.terms
    code = accept(proposal, policy, round.store.state)
    round.begin(raw, terms)
    sifted = yield from policy.source.take(round, raw, terms)
    if not isinstance(terms, Calibration):
        return (yield from side_of(terms).steps(round, terms, sifted, code))
    yield from estimate(round, sifted, Layout(is_shuffled=policy.source.uses_channel))
    policy.source.calibrated(round.result())
    calibrated = yield from round.expect(Calibrated)
    if calibrated.standing:
        wire.check_seal(calibrated, bytes.fromhex(round.store.state.secret), round.connection)
        if calibrated.standing != round.store.state.standing:
            with round.store.transaction() as state:
                standing.adopt(state, calibrated.standing)
            round.world.emit(Notice(standing.describe(state.standing)))
    round.outcome = "calibrated"
