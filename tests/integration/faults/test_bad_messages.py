"""Bad messages, against the state machines. The simulation's oracle watches what they spend."""

import functools
import tracemalloc
from contextlib import contextmanager

import msgpack
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from qke.bob import acceptance
from qke.bob.acceptance import Policy
from qke.bob.session import BobSession
from qke.channel.fibre import Fibre
from qke.channel.simulator import ChannelSimulator
from qke.common.errors import PeerError
from qke.common.limits import MAX_QUBITS, MAX_ROUND_BITS, WINDOW
from qke.common.protocol import wire
from qke.common.protocol.messages import Measure, Prepare, Tag, Unavailable
from qke.common.protocol.world import World
from qke.common.protocols import PROTOCOLS
from qke.common.randomness import Randomness
from qke.common.settings import Rules
from support import garbling
from support.simulation.link import Link
from support.simulation.miniature import Scenario

pytestmark = pytest.mark.usefixtures("miniature")


def examples(count):
    return settings(
        max_examples=count, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck)
    )


@functools.cache
def scenario(protocol):
    return Scenario(protocol, rounds=2, calibrates=protocol == "original")


@functools.cache
def conversation(protocol):
    """The frames of a run without faults."""
    frames = []
    Link(scenario(protocol), tamper=lambda frame, _: frames.append(frame) or [frame]).run()
    return frames


def kind(frame):
    return msgpack.unpackb(frame)["type"]


def last_of(protocol, name):
    return max(n for n, frame in enumerate(conversation(protocol)) if kind(frame) == name)


def run_with(protocol, changes):
    """`changes` maps a frame's number to the frames that arrive in its place."""
    numbers = iter(range(10**6))
    link = Link(scenario(protocol), tamper=lambda frame, _: changes.get(next(numbers), [frame]))
    return link.run()


@st.composite
def targets(draw):
    protocol = draw(st.sampled_from([*PROTOCOLS]))
    frames = conversation(protocol)
    name = draw(st.sampled_from(sorted(set(map(kind, frames)))))
    number = draw(st.sampled_from([n for n, f in enumerate(frames) if kind(f) == name][::-1]))
    return protocol, number, frames[number]


@examples(25)
@given(targets(), st.data())
def test_an_unreadable_frame_ends_the_connection(target, data):
    protocol, number, frame = target
    link = run_with(protocol, {number: [data.draw(garbling.unreadable(frame))]})
    assert len(link.errors) == 1 and link.counts["connections"] == 2


@examples(12)
@given(targets(), st.data())
def test_another_version_is_named(target, data):
    protocol, number, frame = target
    link = run_with(protocol, {number: [data.draw(garbling.of_another_version(frame))]})
    assert "run one release on all sides" in link.errors[0][1]


@examples(150)
@given(targets(), st.data())
def test_the_link_outlives_an_altered_message(target, data):
    protocol, number, frame = target
    link = run_with(protocol, {number: [data.draw(garbling.altered(frame))]})
    assert link.oracle.agreed_rounds >= 2


@examples(80)
@given(targets(), st.data())
def test_the_link_outlives_a_message_out_of_its_place(target, data):
    protocol, number, frame = target
    # Earlier frames are replays. Later ones come before their time, and the peer's are echoes.
    stray = data.draw(st.sampled_from(conversation(protocol)))
    arriving = data.draw(
        st.sampled_from(([stray, frame], [frame, stray], [frame] * 2, [stray], []))
    )
    link = run_with(protocol, {number: arriving})
    assert link.oracle.agreed_rounds >= 2


def test_a_forged_tag_costs_one_tag_key_and_does_not_stop_alice():
    def tamper(frame, _receiver):
        # On the first connection, Bob hears a tag for a round whose step 10 Alice never finishes.
        if link.counts["connections"] > 1 or kind(frame) not in ("check", "passed", "ready"):
            return [frame]
        round = wire.decode(frame).message.round
        forged = Tag(round=round, tag=bytes(16))
        return [frame, wire.encode(forged)] if kind(frame) == "check" else []

    link = Link(scenario("improved"), tamper=tamper)
    link.run()
    assert "authentication" in [report.reason for report in link.reports["bob"]]
    assert link.oracle.spent["alice"]["tags"] == 512 * (link.oracle.agreed_rounds + 1)


@contextmanager
def allocating_less_than(limit):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < limit
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "frame",
    [
        b"\xc6\xff\xff\xff\xff",
        b"\xdb\xff\xff\xff\xff",
        b"\xdd\xff\xff\xff\xff",
        b"\xdf\xff\xff\xff\xff",
        b"\xc9\xff\xff\xff\xff\x01",
        b"\xdc\xff\xff" * 1000 + bytes(70_000),
        b"\x91" * 100_000,
        b"\xdc\xff\xff" + b"\x90" * 0xFFFF,
    ],
    ids=["bytes", "text", "list", "map", "extension", "lists of lists", "depth", "empty lists"],
)
def test_a_frame_cannot_claim_memory(frame):
    with allocating_less_than(2 << 20), pytest.raises(PeerError):
        wire.decode(frame)


def greeted_bob(protocol):
    store = Link(scenario(protocol)).parties["bob"].disk.store
    outputs = []
    world = World("bob", store, Randomness(bytes(32)), lambda: 0.0, outputs.append)
    rules = Rules(protocol=protocol, epsilon=scenario(protocol).rules.epsilon)
    session = BobSession(world, Policy(rules))
    session.receive(wire.decode(conversation(protocol)[0]))
    return session, outputs


def proposal(protocol, path, value, round=1):
    fields = holder = msgpack.unpackb(conversation(protocol)[last_of(protocol, "proposal")])
    *parents, name = path.split(".")
    for parent in parents:
        holder = holder[parent]
    assert name in holder
    holder[name], fields["round"] = value, round
    return msgpack.packb(fields)


@pytest.mark.parametrize(
    ("protocol", "path", "value"),
    [
        ("improved", "raw.count", MAX_QUBITS + 1),
        ("improved", "terms.blocks", MAX_ROUND_BITS),
        ("improved", "terms.sample_bits", 2**40),
        ("improved", "terms.mu", 2**30),
        ("improved", "terms.code.name", "PG1(2,9)"),
        ("improved", "terms.code.name", "EG1(9999,9999)"),
        ("improved", "terms.code.name", "PG1(2,5,9999,9999)"),
        ("finite-key", "terms.sifted_bits", 2**40),
        ("finite-key", "terms.epsilon", 0.5),
        ("finite-key", "terms.code_version", 2**40),
    ],
)
def test_a_size_past_its_limit_is_refused_before_anything_is_built(protocol, path, value):
    session, outputs = greeted_bob(protocol)
    frame = proposal(protocol, path, value)
    acceptance.load_code("EG1(2,4)")
    with allocating_less_than(1 << 20):
        try:
            session.receive(wire.decode(frame))
        except PeerError as error:
            assert path.split(".")[-1] in str(error)
        else:
            assert outputs[-1].reason == "refused"
    assert not session.rounds


@pytest.mark.parametrize(("qubits", "rounds"), [(1000, WINDOW), (MAX_QUBITS // 2 + 1, 1)])
def test_bob_bounds_the_rounds_in_flight(qubits, rounds):
    session, _outputs = greeted_bob("improved")
    with pytest.raises(PeerError, match="more rounds at once than the limit"):
        for number in range(1, 100):
            session.receive(wire.decode(proposal("improved", "raw.count", qubits, number)))
    assert len(session.rounds) == rounds


@pytest.mark.parametrize(("qubits", "kept"), [(8, 4 * WINDOW), (MAX_QUBITS // 4, 4)])
def test_the_channel_bounds_what_it_holds_for_an_absent_bob(qubits, kept):
    line, zeros = ChannelSimulator(Fibre(), Randomness()), bytes(qubits // 8)
    for batch in range(100):
        line.receive(Prepare(batch=batch.to_bytes(16), count=qubits, bits=zeros, bases=zeros))
        assert line.qubits_held == qubits * min(batch + 1, kept)
    (answer,) = line.receive(Measure(batch=bytes(16), count=qubits, bases=zeros))
    assert isinstance(answer, Unavailable)


def test_the_channel_checks_a_count_against_the_bytes_that_came():
    line = ChannelSimulator(Fibre(), Randomness())
    with allocating_less_than(1 << 20), pytest.raises(PeerError):
        line.receive(Prepare(batch=bytes(16), count=MAX_QUBITS, bits=b"", bases=b""))
    assert line.qubits_held == 0


@pytest.mark.parametrize(
    "change", [{"first_rows": 2**30}, {"first_rows": 0}, {"leak_bits": 2**40}, {"leak_bits": 1}]
)
def test_a_cap_that_does_not_fit_ends_the_connection(change):
    number = last_of("finite-key", "leak_cap")
    frame = msgpack.packb(msgpack.unpackb(conversation("finite-key")[number]) | change)
    assert "a leak_cap" in run_with("finite-key", {number: [frame]}).errors[0][1]


def test_a_peer_of_version_1_is_told_both_versions():
    hello = msgpack.unpackb(conversation("improved")[0]) | {"version": 1}
    with pytest.raises(
        wire.OtherVersion, match=r"speaks version 1 .* this service version 3"
    ) as error:
        wire.decode(msgpack.packb(hello))
    # Version 1 logs the first 60 characters of an unknown field's name.
    reply = msgpack.unpackb(error.value.reply)
    assert reply["version"] == 1
    assert "version 3, you version 1" in list(reply)[-1][:60]
