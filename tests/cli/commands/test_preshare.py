import json
import random
from contextlib import closing

import pytest

from qke.cli.main import run
from qke.common.keys import commit
from qke.common.keys.store import KeyStore
from support.consumer import pools
from support.threads import Threads

ROLES = ("alice", "bob")


@pytest.fixture
def key_file(tmp_path):
    def write(seed, change=lambda data: data):
        path = tmp_path / f"{seed}.key"
        path.write_bytes(change(random.Random(seed).randbytes(4096)))
        return path

    return write


def add(link, role, path):
    return run(["preshare", "add", f"--config={link.config(role)}", str(path)])


def test_init_seeds_both_stores_with_the_file_alone(tmp_path, key_file, capsys):
    path, folder = key_file(0), tmp_path / "link"
    assert run(["init", str(folder), f"--preshared={path}"]) == 0
    for role in ROLES:
        with closing(KeyStore.inspect(folder / role / "keys.db")) as store:
            tags, kappa = (
                store.read(pool, 0, store.state.level(pool)) for pool in ("tags", "kappa")
            )
        assert tags.data + kappa.data == path.read_bytes() and len(tags) == len(kappa)
    assert run(["preshare", "add", f"--config={folder}/bob/config.toml", str(path)]) == 2
    assert "was given to this link before" in capsys.readouterr().err
    path.unlink()
    assert run(["init", str(folder), f"--preshared={path}", "--if-missing"]) == 0


@pytest.mark.parametrize(
    ("flag", "complaint"),
    [("--seed-bits=32768", "lower --seed-bits"), ("--preshared=absent", "cannot read absent")],
)
def test_init_makes_nothing_of_key_that_will_not_do(tmp_path, key_file, capsys, flag, complaint):
    assert run(["init", str(tmp_path / "link"), f"--preshared={key_file(0)}", flag]) == 2
    assert complaint in capsys.readouterr().err
    assert not (tmp_path / "link").exists()


def test_a_link_with_nothing_left_waits_for_equal_files(tmp_path, key_file, capsys):
    with Threads(tmp_path / "link") as link:
        path = link.folder / "alice" / "keys.db"
        with closing(KeyStore.open(path)) as store, store.transaction() as state:
            commit.take(store, state, "tags", state.level("tags"))
        assert add(link, "alice", key_file(1)) == 0
        assert add(link, "bob", key_file(1, lambda data: data[:-1] + b"\0")) == 0

        link.run("channel", *ROLES)
        for role in ROLES:
            link.await_words(role, "the files of `qke preshare add` differ")
            link.await_words(role, "no round can run: the reserve of tag keys is used up")
            assert "qke_needs_preshared_key 1.0" in link.monitor(role, "metrics")
            assert (link.status(role)["auth_bits"], link.status(role)["added_bits"]) == (0, 32640)
        assert add(link, "alice", key_file(2)) == 1
        assert "another service is already using the key store" in capsys.readouterr().err
        assert link.all_run()

        for role in ROLES:
            link.end(role)
            assert add(link, role, key_file(2)) == 0
            link.run(role)
        link.await_key(2)
        link.end("alice")
        link.run("alice", rounds=1).endings.pop("alice").result()
        assert pools(link, "alice") == pools(link, "bob")
        capsys.readouterr()
        assert run(["status", f"--config={link.config('bob')}", "--json"]) == 0
        status = json.loads(capsys.readouterr().out)
        assert (status["added_bits"], status["needs_preshared_key"]) == (0, False)
        assert status["totals"]["rounds_void"] == 256


def test_adding_a_file_again_says_that_it_waits_or_serves(tmp_path, key_file, capsys):
    link = Threads(tmp_path / "link")
    assert [add(link, role, key_file(1)) for role in (*ROLES, "alice")] == [0, 0, 0]
    assert "added before, and still wait" in capsys.readouterr().out
    assert link.status("alice")["added_bits"] == 32640
    with link:
        link.run("channel", *ROLES).await_words("alice", "topped up")
        link.end("alice")
        assert add(link, "alice", key_file(1)) == 2
    assert "it is in use; delete it" in capsys.readouterr().err
