import json
import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from qke.common import log as log_module
from qke.common import log_queue
from qke.common.log import Log


@pytest.mark.parametrize("blocks", [True, False])
def test_a_stalled_reader_gets_whole_lines_and_the_count_of_the_others(monkeypatch, blocks):
    monkeypatch.setattr(log_queue, "MOST_BYTES", 100_000)
    near, far = os.pipe()
    os.set_blocking(far, blocks)
    with os.fdopen(near) as pipe, ThreadPoolExecutor(1) as reader:
        with os.fdopen(far, "w") as stream, (log := Log("bob", "json", stream)).queued():
            for number in range(5000):
                with log.together():
                    log.event("draw", "é", number=number)
            reading = reader.submit(pipe.readlines)
            log.drain()
        events = list(map(json.loads, reading.result()))
    numbers = [event["number"] for event in events if event["event"] == "draw"]
    assert numbers == sorted(numbers)
    confessed = sum(event.get("dropped_lines", 0) for event in events)
    assert 0 < confessed == log.dropped_lines == 5000 - len(numbers)


def test_the_audit_trail_is_written_before_the_answer_leaves(tmp_path, monkeypatch):
    monkeypatch.setattr(log_module, "_AUDIT_PATIENCE", 60)
    path = tmp_path / "log"
    with path.open("w", encoding="ascii") as stream, (log := Log("bob", "text", stream)).queued():
        for number in range(50):
            log.event("round", "ε")
            with log.together():
                log.event("draw", f"key {number}")
            assert path.read_text().endswith(f"key {number}\n")
    assert "\\u03b5" in path.read_text()


def test_lines_that_cannot_be_written_are_counted():
    near, far = os.pipe()
    os.close(near)
    with os.fdopen(far, "w") as stream, (log := Log("bob", "text", stream)).queued():
        log.event("draw", "lost")
        log.drain()
    assert log.dropped_lines == 1
