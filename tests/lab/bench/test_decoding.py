import subprocess
import sys

import pytest

from qke.common.errors import InputError, QkeError
from qke.lab.bench import decoding


@pytest.fixture(autouse=True)
def small(monkeypatch):
    monkeypatch.setattr(decoding, "CODE", "PG1(2,4)")
    monkeypatch.setattr(decoding, "THRESHOLD_QBER", 0.04)
    monkeypatch.setattr(decoding, "_TURNS", 3)


def test_lost_blocks_include_the_undetected_ones():
    result = decoding.near_threshold()
    # Sum-product loses 21% of these blocks, about half of them undetected.
    assert result.blocks == 384
    assert 0.15 < result.spa_blocks_lost / result.blocks < 0.27
    assert 0.13 < result.blocks_lost / result.blocks < 0.27


def test_a_throughput_is_block_bits_over_cpu_time(monkeypatch):
    ticks = iter(range(10**6))
    monkeypatch.setattr(decoding.time, "thread_time", lambda: next(ticks))
    ours, ldpc = decoding.beside_ldpc()
    assert ldpc == decoding.ldpc_throughput() == 15 * 273
    assert ours.round_bits_per_second == 128 * 273
    assert ours.spa_bits_per_second == 512 * 273
    assert ours.bits_per_second == 2048 * 273


def test_a_missing_ldpc_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "ldpc", None)
    with pytest.raises(InputError, match="`bench` extra"):
        decoding.ldpc_throughput()


def test_a_portable_run_that_fails_is_one_line(monkeypatch):
    failed = subprocess.CompletedProcess([], 1, "", "Traceback\n  …\nMemoryError\n")
    monkeypatch.setattr(subprocess, "run", lambda *_, **__: failed)
    with pytest.raises(QkeError, match=r"^the portable decoder .* MemoryError$"):
        decoding.portable_throughput()
