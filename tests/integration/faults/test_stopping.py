"""Faults that no retry can mend: the party at fault stops, says why, and reuses nothing."""

import resource
import shutil
import signal
from contextlib import closing

import pytest

from qke.cli.main import run
from qke.common.bits import Bits
from qke.common.errors import StoreError
from qke.common.keys import commit
from qke.common.keys.store import KeyStore
from support.consumer import OTHER, Application, Consumer, has_repeat, pools
from support.services import PATIENCE, wait_until
from support.threads import Threads

pytestmark = pytest.mark.slow

either_party = pytest.mark.parametrize("role", ["alice", "bob"])


@pytest.fixture
def link(tmp_path):
    with Threads(tmp_path / "link") as link:
        yield link


@pytest.fixture
def complaint(link, capsys):
    """Runs `qke alice` or `qke bob`, which must fail with one line."""

    def start(role):
        status = run([role, f"--config={link.config(role)}"])
        lines = capsys.readouterr().err
        assert (status, lines.count("\n")) == (1, 1), lines
        return lines

    handlers = {number: signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGINT)}
    yield start
    for number, handler in handlers.items():
        signal.signal(number, handler)


def make_key(link):
    """Two rounds, with Bob and the channel already running."""
    assert link.run("alice", rounds=2).endings.pop("alice").exception(PATIENCE) is None


@either_party
def test_a_second_copy_of_a_service(link, complaint, role):
    link.run("channel", "bob", "alice")
    assert "another service is already using the key store" in (line := complaint(role))
    assert "stop that one first" in line
    link.await_key()


@either_party
def test_a_damaged_store(link, complaint, role):
    store = link.folder / role / "keys.db"
    sound = store.read_bytes()
    place = sound.index(pools(link, role)["kappa"][1].data[:8])
    store.write_bytes(damaged := sound[:place] + bytes([sound[place] ^ 1]) + sound[place + 1 :])
    assert "is damaged (a checksum fails)" in (line := complaint(role))
    assert "`qke init`" in line
    assert store.read_bytes() == damaged


@either_party
def test_a_store_from_another_init(link, complaint, tmp_path, role):
    shutil.copy(Threads(tmp_path / "other").folder / role / "keys.db", link.folder / role)
    assert "use the folders of one `qke init`" in complaint(role)


def test_the_other_partys_store(link, complaint):
    shutil.copy(link.folder / "alice" / "keys.db", link.folder / "bob")
    assert "is alice's store" in complaint("bob")


def test_whole_folders_from_two_inits_never_meet(link, tmp_path):
    # Neither can tell who is wrong, and a stranger must not be able to stop a service.
    with Threads(tmp_path / "other") as other:
        before = pools(link, "alice"), pools(other, "bob")
        other.run("bob")
        link.run("channel").run("alice", bob=other.settings("bob").listen)
        link.await_words("alice", "it is from another link's `qke init`")
        assert link.all_run() and other.all_run()
        assert (pools(link, "alice"), pools(other, "bob")) == before


@either_party
@pytest.mark.parametrize("restored", ["keys.db", "*"], ids=["file", "folder"])
def test_a_restored_backup(link, complaint, tmp_path, role, restored):
    def restore(source):
        for file in source.glob(restored):
            shutil.copy(file, link.folder / role)

    make_key(link.run("channel", "bob"))
    shutil.copytree(link.folder / role, tmp_path / "backup")
    make_key(link)
    link.end("bob")
    shutil.copytree(link.folder / role, tmp_path / "current")
    restore(tmp_path / "backup")
    before, peer = {party: pools(link, party) for party in OTHER}, OTHER[role]

    link.run(peer)
    assert "as if restored from a backup" in (line := complaint(role))
    assert "put the current store back" in line
    if restored == "*":
        link.await_words(peer, "as if restored from a backup")
    assert link.all_run()
    assert {party: pools(link, party) for party in OTHER} == before

    restore(tmp_path / "current")
    link.run(role).await_key()


@either_party
def test_a_backup_that_lacks_only_a_draw(tmp_path, role):
    with Threads(tmp_path / "link", pool_capacity_bits=2048) as link:
        link.run("channel", "bob", "alice")
        wait_until(lambda: link.monitor("alice", "state")["pool_bits"] >= 1024)
        link.end("alice")
        # Her first round is a calibration, which writes nothing, and she starts no other.
        link.run("alice", round_interval=3600).await_words("alice", "connected to bob")
        shutil.copytree(link.folder / role, tmp_path / "backup")
        with closing(Application(link, OTHER[role])) as master:
            wait_until(master.take)
        link.end(role)
        shutil.copytree(tmp_path / "backup", link.folder / role, dirs_exist_ok=True)
        with pytest.raises(StoreError, match="as if restored from a backup"):
            link.run(role).endings[role].result(PATIENCE)


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux")
@either_party
def test_a_full_disk(link, role):
    link.run("channel", OTHER[role])
    process = link.start(role)
    with Consumer(link) as consumer:
        wait_until(lambda: consumer.collected)
        size = (link.folder / role / "keys.db").stat().st_size
        resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (size, size))
        assert process.wait(PATIENCE) == 1
        last_line = link.log(role).splitlines()[-1]
        assert "the disk is full" in last_line and "free some space" in last_line
        assert "Traceback" not in link.log(role)

        link.run(role).await_key()
    link.end("alice")
    make_key(link)
    assert pools(link, "alice") == pools(link, "bob")
    held = [key for _head, key in pools(link, "bob").values()]
    assert not has_repeat(held + [Bits(key, 8 * len(key)) for key in consumer.drawn])


def test_a_run_of_so_many_rounds_cannot_wait_for_tag_keys(link):
    path = link.folder / "alice" / "keys.db"
    with closing(KeyStore.open(path)) as store, store.transaction() as state:
        commit.take(store, state, "tags", state.level("tags") - 511)
    before = pools(link, "alice")
    link.run("channel", "bob").run("alice", rounds=1)
    with pytest.raises(StoreError, match=r"reserve of tag keys is used up.*`qke preshare add`"):
        link.endings.pop("alice").result(PATIENCE)
    assert link.all_run()
    assert pools(link, "alice") == pools(link, "bob") == before
