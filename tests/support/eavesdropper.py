"""Eve: she sits between two sessions, and works out a finite-key round's key from what she has."""

from qke.channel.fibre import Fibre
from qke.channel.simulator import ChannelSimulator
from qke.common.bits import Bits
from qke.common.decoding.schedule import ReconciliationFailed
from qke.common.hashing.privacy_amplification import extract_key
from qke.common.keys.seeding import seed_stores
from qke.common.protocol import finite_round, messages
from qke.common.protocol.reconciliation import Corrector
from qke.common.protocol.sifting import Sifted
from qke.common.security.leak_plan import LeakPlan
from qke.common.settings import AliceRules
from support import relay
from support.relay import open_parties, seeded


class Relay(relay.Relay):
    def heard_stretch(self):
        return self.all_of(messages.Proposal)[-1].raw

    def guess_key(self, sifted_bits, bases):
        """The last round's key, from her guess at its sifted bits. She decodes as Bob does."""
        (check,) = self.all_of(messages.Verification)[-1:]
        proposal, sample, cap = (
            self.all_of(kind, check.round)[0]
            for kind in (messages.Proposal, messages.BasisSample, messages.LeakCap)
        )
        sifted = Sifted(sifted_bits, bases).map(lambda part: part[: proposal.terms.sifted_bits])
        bits = finite_round.divide(sifted, sample.seed, sample.shares).key_bits()
        corrector = Corrector(LeakPlan(len(bits), cap.leak_bits, cap.first_rows), bits, cap.qber)
        first = self.all_of(messages.Disclosure, check.round)[0]
        try:
            if corrector.absorb(Bits(first.bits, corrector.expected_bits)) is None:
                bits = corrector.corrected()
        except ReconciliationFailed:
            pass
        length = self.all_of(messages.Ready, check.round)[0].shares.total()
        seed = Bits(check.extractor_seed, len(bits) - 1)
        return extract_key(bits, seed, length)


class OverFibre(Relay):
    """A whole link, whose signals cross the simulated channel."""

    def __init__(self, rules, fibre, bobs_rules=None):
        stores = seed_stores((None, None), seeded("init"), 1 << 19)
        parties = open_parties(stores, rules, 1, bobs_rules=bobs_rules)
        super().__init__(parties, channel=ChannelSimulator(fibre, seeded("fibre")))


def over_fibre(conditions, bobs_rules=None, **rules):
    """One round, or the calibration that rules it out."""
    bobs = AliceRules(**rules | (bobs_rules or {}))
    return OverFibre(AliceRules(**rules), Fibre(**conditions), bobs).run()
