"""Invariant 5. A simulation cannot show it, since a simulation is seeded."""

import shutil

import pytest

from qke.channel.simulator import ChannelSimulator
from qke.common.errors import InputError
from qke.common.protocol.messages import Prepare
from support.threads import Threads


def test_two_copies_of_one_link_send_different_qubits(tmp_path, monkeypatch):
    real, first_bits = ChannelSimulator.receive, {}

    def receive(line, half):
        if isinstance(half, Prepare):
            first_bits.setdefault((line, "alice"), half.bits[:16])
        else:
            first_bits.setdefault((line, "bob"), half.bases[:16])
        return real(line, half)

    monkeypatch.setattr(ChannelSimulator, "receive", receive)
    with Threads(tmp_path / "link") as link:
        shutil.copytree(link.folder, tmp_path / "copy")
        for _ in range(2):
            link.run("channel", "bob", "alice").await_key()
            link.end("alice", "bob", "channel")
            shutil.rmtree(link.folder)
            shutil.copytree(tmp_path / "copy", link.folder)
    assert len(set(first_bits.values())) == 4


@pytest.mark.parametrize("role", ["alice", "bob", "channel"])
def test_no_service_takes_a_seed(tmp_path, role):
    link = Threads(tmp_path)
    link.config(role).write_text(link.config(role).read_text() + "\nseed = 1\n")
    with pytest.raises(InputError, match="seed"):
        link.settings(role)
