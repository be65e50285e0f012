import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from qke import InputError
from qke.cli.main import run
from qke.testing import MemoryLink, Message
from support.flows import assert_equal_stores, flipped, run_rounds


def step_to(link, kind, round=2):
    while ((message := link.step()).type, message.round) != (kind, round):
        pass
    return message


def once(kind, fault):
    left = [fault]
    return lambda message: left.pop()(message) if left and message.type == kind else message


@pytest.mark.parametrize("settings", [{}, {"protocol": "finite-key"}, {"source": "decoy"}])
def test_one_seed_gives_the_same_bytes_twice(settings):
    def play(seed):
        link = MemoryLink(seed=seed, **settings)
        link.intercept(once("ready", lambda _message: None))
        assert [each.committed for each in run_rounds(link, 2)] == [False, True]
        return [(m.frame, m.time) for m in link.messages], link.alice.key

    first, again, other = play(1), play(1), play("one")
    assert first == again
    assert first[1][:16] != other[1][:16]


def test_it_needs_no_socket_thread_or_sleep(monkeypatch):
    MemoryLink(source="decoy").run_round()
    uses = (
        (socket, "socket"),
        (threading.Thread, "start"),
        (ThreadPoolExecutor, "submit"),
        (time, "sleep"),
    )
    for owner, name in uses:
        monkeypatch.setattr(owner, name, None)
    link = MemoryLink(source="decoy")
    link.intercept(once("bases", lambda _message: None))
    assert [each.reason for each in run_rounds(link, 2)] == [None, None]
    assert link.messages[-1].time > 120


def test_steps_pause_after_each_round():
    link = MemoryLink(qber="1%")
    first, second = (list(iter(link.step, None)) for _ in range(2))

    assert [m.type for m in (*first[:2], first[-1])] == ["hello", "welcome", "commit"]
    assert ({m.round for m in second}, second[-1].type) == ({3}, "commit")
    assert link.messages == first + second
    by_type = {m.type: (m.sender, m.receiver, m.step) for m in second}
    assert by_type["prepare"] == ("alice", "channel", "1-3")
    assert by_type["syndromes"] == ("alice", "bob", "7")


def test_after_a_drop_nothing_moves_until_the_clock_does():
    link = MemoryLink(round_timeout=30)
    link.intercept(once("syndromes", lambda _message: None))
    assert step_to(link, "syndromes").fate == "dropped"
    link.advance(29)
    assert link.step() is link.step() is None
    link.advance(2)
    assert (link.step().type, link.alice.rounds[-1]["reason"]) == ("hello", "timeout")


@pytest.mark.parametrize("kind", ["hello", "welcome", "proposal"])
def test_it_gives_up_after_ten_reconnections(kind):
    link = MemoryLink()
    link.intercept(lambda message: None if message.type == kind else message)
    outcome = link.run_round()

    assert (outcome.committed, outcome.reason) == (False, "disconnected")
    assert [message.type for message in link.messages].count("hello") == 11
    link.intercept(None)
    assert link.run_round().committed


@pytest.mark.parametrize("fault", ["cut", "alice", "bob", "channel"])
@pytest.mark.parametrize("kind", ["prepare", "syndromes", "ready", "tag"])
def test_cuts_and_crashes_leave_equal_stores_and_keys(kind, fault):
    link = MemoryLink()
    step_to(link, kind)
    link.cut() if fault == "cut" else link.crash(fault)

    assert run_rounds(link, 2)[-1].committed
    assert_equal_stores(link)
    assert link.alice.key == link.bob.key
    for party in (link.alice, link.bob):
        totals = party.status["totals"]
        assert len(party.key) == (totals["key_bits"] + 7) // 8
        assert sum(each["key_bits"] for each in party.rounds) == totals["key_bits"]


def test_a_hook_may_cut_the_line_or_edit_a_message_in_place():
    def edit(message):
        message.fields["tag"] = bytes(16)
        return message

    link = MemoryLink()
    link.intercept(once("check", lambda message: link.cut() or message))
    assert link.run_round().reason == "disconnected"
    link.intercept(once("tag", edit))
    assert link.run_round().reason == "authentication"


def test_injected_messages_arrive_next_and_in_order():
    link = MemoryLink()
    link.run_round()
    (tag,) = (message for message in link.messages if message.type == "tag")
    step_to(link, "kept", round=3)
    link.intercept(lambda _message: None)
    link.inject(Message.of("alice", "bob", "abort", round=3, reason="refused", detail="no"))
    link.inject(tag)

    assert [(m.type, m.fate) for m in (link.step(), link.step())] == [
        ("abort", "injected"),
        ("tag", "injected"),
    ]
    link.intercept(None)
    assert link.bob.rounds[-1]["detail"] == "no"
    assert not link.run_round().committed
    assert link.run_round().committed


def test_a_full_pool_runs_no_round():
    link = MemoryLink(pool_capacity_bits=1024)
    *_, last = run_rounds(link, 3)
    assert (last.committed, last.reason, link.step()) == (False, "idle", None)


@pytest.mark.parametrize("protocol", ["improved", "original", "finite-key"])
@pytest.mark.parametrize(
    ("kind", "fault"),
    [
        ("tag", lambda _: None),
        ("commit", lambda _: None),
        ("commit", lambda m: m.replace(tag=flipped(m.fields["tag"]))),
        (
            "commit",
            lambda m: Message.of("bob", "alice", "abort", round=2, reason="refused", detail=""),
        ),
        (
            "tag",
            lambda m: Message.of("alice", "bob", "abort", round=2, reason="refused", detail=""),
        ),
    ],
)
def test_a_round_that_a_greeting_commits_is_reported_as_if_nothing_had_happened(
    protocol, kind, fault
):
    link, calm = MemoryLink(protocol=protocol), MemoryLink(protocol=protocol)
    link.intercept(once(kind, fault))
    assert link.run_round().key_bits == calm.run_round().key_bits > 0

    assert [each["outcome"] for each in link.alice.rounds[1:]] == ["in_doubt", "committed"]
    for party, twin in ((link.alice, calm.alice), (link.bob, calm.bob)):
        assert (party.key, party.status) == (twin.key, twin.status)
        timed = dict.fromkeys(("finished", "messages", "stage_seconds"))
        assert party.rounds[-1] | timed == twin.rounds[-1] | timed


def test_bits_show_only_as_lengths(tmp_path, capsys):
    link = MemoryLink()
    link.run_round()
    link.save_trace(tmp_path / "trace")
    assert run(["trace", str(tmp_path / "trace")]) == 0
    assert capsys.readouterr().out.strip() == link.diagram().strip()
    shown = [link, link.alice, link.alice.key, link.alice.pool_contents, link.messages]
    shown = repr([*shown, [m.fields for m in link.messages]]) + link._repr_svg_()
    shown += (tmp_path / "trace").read_text()

    assert "\\x" not in shown and "b'" not in shown.replace("bob'", "")
    assert "not secret" in repr(link.alice.key) and not link.alice.key_is_secret
    prepare = next(m.fields for m in link.messages if m.type == "prepare")
    assert f"<{len(prepare['bits']):,} bytes>" in repr(prepare)


@pytest.mark.parametrize(
    ("mistake", "complaint"),
    [
        (lambda _: MemoryLink(qbr=0.02), "qber"),
        (lambda _: MemoryLink(protocol="nonsense"), "protocol"),
        (lambda _: MemoryLink(seed=None), "seed"),
        (lambda _: MemoryLink(seed_bits=0), "seed_bits"),
        (lambda _: MemoryLink(key_rate=1000), "RunningLink"),
        (lambda _: MemoryLink(bob_settings={"eve": 1}), "eve"),
        (lambda link: link.set(noise=1), "not a condition"),
        (lambda link: link.set(qber=0.7), "qber"),
        (lambda link: link.crash("eve"), "not one of"),
        (lambda link: link.advance(-1), "forward"),
        (lambda link: link.inject(b"frame"), "inject takes"),
        (lambda link: link.diagram("png"), "mermaid"),
        (lambda link: link.step().replace(nounce=b""), "it has .*nonce"),
        (lambda link: link.step().replace(nonce={1}), "a field takes"),
        (lambda link: (link.intercept(lambda _: True), link.step()), "not a bool"),
        (lambda _: Message.of("channel", "alice", "abort"), "no message goes"),
    ],
)
def test_a_mistake_is_named(mistake, complaint):
    with pytest.raises(InputError, match=complaint):
        mistake(MemoryLink())
