"""The key benchmark counts what really happens."""

import asyncio
import itertools
import sys

import pytest

from qke.lab.bench.key_delivery import bench_keys, draw_for

pytestmark = pytest.mark.slow


def test_a_real_link_delivers_without_duplicate_or_mismatch():
    result = bench_keys(seconds=0.5)
    assert result.keys >= result.clients == 16
    assert (result.duplicates, result.mismatches) == (0, 0)
    assert 0 < result.latency_p99_seconds < result.seconds
    assert sys.platform != "linux" or result.service_cpu_seconds_per_key > 0


def test_a_faulty_server_is_found_out():
    numbers = itertools.count()

    class Faulty:
        async def call(self, route):
            await asyncio.sleep(0.001)
            key = "always the same" if route.startswith("enc_keys") else "something else"
            return {"keys": [{"key_ID": str(next(numbers)), "key": key}]}

    result = asyncio.run(draw_for(0.02, [(Faulty(), Faulty())] * 3, commits=[]))
    assert (result.duplicates, result.mismatches) == (result.keys - 1, result.keys)
