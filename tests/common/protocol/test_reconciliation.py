import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from qke.common.bits import Bits
from qke.common.errors import PeerError
from qke.common.protocol.reconciliation import MAX_TRIPS, Corrector, Discloser, ReconciliationFailed
from qke.common.security.leak_plan import plan_leak


def parties(plan, qber, threads=1):
    rng, n = np.random.default_rng(5), plan.n
    alice = rng.integers(0, 2, n, np.uint8)
    bob = alice.copy()
    bob[rng.choice(n, round(qber * n), replace=False)] ^= 1
    alice, bob = Bits.pack(alice), Bits.pack(bob)
    return alice, Discloser(plan, alice), Corrector(plan, bob, qber, threads)


def converse(discloser, corrector, messages):
    messages.append(discloser.first())
    while (request := corrector.absorb(messages[-1])) is not None:
        messages += [request, discloser.answer(request)]
    return messages


@pytest.mark.parametrize(
    ("m", "qber"),
    [(5000, 0), (20_000, 0.02), (100_000, 0.05), (10**7, 0.02)]
    + [(10**6, qber) for qber in (0, 0.001, 0.005, 0.013, 0.035, 0.07, 0.1)],
)
def test_bob_ends_with_alices_bits_under_the_cap(m, qber):
    plan = plan_leak(m, qber, 10**6, m)
    alice, discloser, corrector = parties(plan, qber)
    messages = converse(discloser, corrector, [])
    assert corrector.corrected() == alice
    assert sum(map(len, messages)) < discloser.leak_bits == corrector.leak_bits <= plan.leak_bits


def test_failed_blocks_are_saved_by_more_syndrome_on_any_number_of_threads():
    plan = plan_leak(10**6, 0.02, 10**6, 10**6)
    lean = {"first_rows": int(0.9 * plan.first_rows), "leak_bits": int(1.04 * plan.leak_bits)}
    transcripts = []
    for threads in (1, 2):
        alice, discloser, corrector = parties(replace(plan, **lean), 0.02, threads)
        transcripts.append(converse(discloser, corrector, []))
        assert corrector.corrected() == alice
        assert 2 < corrector.trips <= MAX_TRIPS
    assert transcripts[0] == transcripts[1]


def test_far_more_errors_than_planned_abort_under_the_cap():
    plan = plan_leak(600_000, 0.02, 10**6, 600_000)
    _, discloser, corrector = parties(plan, 0.03)
    messages = []
    with pytest.raises(ReconciliationFailed):
        converse(discloser, corrector, messages)
    assert sum(map(len, messages)) <= plan.leak_bits
    with pytest.raises(RuntimeError):
        corrector.corrected()


def test_alice_stops_at_the_cap_whatever_bob_asks():
    plan = plan_leak(10**6, 0.02, 10**6, 10**6)
    _, discloser, _ = parties(plan, 0)
    disclosed = len(discloser.first())
    with pytest.raises(ReconciliationFailed):
        for _ in range(MAX_TRIPS):
            disclosed += len(discloser.answer(Bits.pack(np.ones(plan.blocks, np.uint8))))
    assert disclosed <= plan.leak_bits


def test_messages_of_the_wrong_size_are_the_peers_fault():
    _, discloser, corrector = parties(plan_leak(20_000, 0.02, 10**6, 20_000), 0.02)
    for request in (Bits(), Bits(b"\0", 1), Bits(b"\3", 2)):
        with pytest.raises(PeerError):
            discloser.answer(request)
    with pytest.raises(PeerError):
        corrector.absorb(discloser.first()[1:])


PORTABLE_ROUND = """
import hashlib
import numpy as np
from qke.common.bits import Bits
from qke.common.hashing import field_lanes
from qke.common.security.leak_plan import plan_leak
from qke.common.protocol.reconciliation import Corrector, Discloser
from qke.common.hashing.privacy_amplification import toeplitz_hash

plan, rng = plan_leak(50_000, 0.03, 10**6, 50_000), np.random.default_rng(1)
n = plan.n
alice = Bits.pack(rng.integers(0, 2, n, np.uint8))
syndrome = Discloser(plan, alice).first()
corrector = Corrector(plan, alice ^ Bits.pack(rng.random(n) < 0.03), 0.03)
assert corrector.absorb(syndrome) is None and corrector.corrected() == alice
digest = hashlib.sha256(syndrome.data)
for length in (41, 9001):
    seed = Bits.pack(rng.integers(0, 2, n + length - 1, np.uint8))
    digest.update(toeplitz_hash(alice, seed, length).data)
print(digest.hexdigest(), field_lanes.instruction())
"""


@pytest.mark.slow
def test_a_plain_cpu_builds_the_same_code_decodes_and_hashes_alike(capsys):
    exec(PORTABLE_ROUND, {})
    digest, _ = capsys.readouterr().out.split()
    plain = subprocess.run(
        [sys.executable, "-c", PORTABLE_ROUND],
        env=os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""},
        capture_output=True,
        text=True,
    )
    assert plain.stdout.split() == [digest, "None"], plain.stderr
