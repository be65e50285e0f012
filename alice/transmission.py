"""Steps 1 to 5 at Alice: signals through the quantum channel, and sifting. No I/O."""

from qke.common.protocol.batch_bits import fair_coins
from qke.common.protocol.intensities import Intensities
from qke.common.protocol.messages import Bases, Kept, Measured, Prepare
from qke.common.protocol.round import Round, Steps
from qke.common.protocol.sifting import Sifted, sift
from qke.common.protocol.terms import Qubits
from qke.common.protocol.wire import read_bits


def send_and_sift(round: Round, qubits: Qubits, with_bases: bool) -> Steps[Sifted]:
    # Steps 1 to 3: random bits, prepared in random bases.
    decoys = qubits.decoys
    intensities = Intensities.draw(decoys, qubits.count, round.randomness) if decoys else None
    bits, told_bits = fair_coins(round.randomness, qubits.count)
    bases, told_bases = round.choose_bases(qubits)
    pulses = intensities.prepared() if intensities else None
    round.send(
        Prepare(
            batch=qubits.batch, count=qubits.count, bits=told_bits, bases=told_bases, pulses=pulses
        )
    )

    # Step 4: no basis is announced until Bob has measured.
    measured = yield from round.expect(Measured)
    round.note_measured(qubits, measured.sent, measured.detected)

    # Step 5, sifting: keep the bits that Bob measured in the same basis.
    round.send(Bases(round=round.number, bases=bases.data))
    kept = yield from round.expect(Kept)
    return sift(
        bits, bases if with_bases else None, read_bits(kept.kept, qubits.count), intensities
    )
