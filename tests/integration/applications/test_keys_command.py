"""`qke keys take` and `qke keys get`."""

import base64
import json
import shutil
import uuid

import pytest

from qke.cli.main import run
from qke.lab.link import free_ports
from support.applications import consumed
from support.services import Services


@pytest.fixture
def keys(capsys):
    def command(*arguments, status=0):
        assert run(["keys", *map(str, arguments)]) == status
        out, err = capsys.readouterr()
        assert not status or (not out and err.count("\n") == 1)
        return err if status else out

    return command


def test_what_take_prints_get_prints_once(link, keys):
    taken = keys("take", link.folder, "--number=2", "--size=128")
    key_ids, encoded = zip(*map(str.split, taken.splitlines()), strict=True)
    assert [len(base64.b64decode(key)) for key in encoded] == [16, 16]
    assert encoded[0] not in keys("get", link.folder, key_ids[0], encoded[0], status=2)
    assert keys("get", link.folder, *key_ids) == taken
    assert "collected once" in keys("get", link.folder, *key_ids, status=2)


def test_bob_draws_for_a_new_application_that_has_only_the_apps_folder(
    link, keys, tmp_path, capsys
):
    assert run(["cert", "issue", str(link.folder), "dave"]) == 0
    capsys.readouterr()
    apps = shutil.copytree(link.folder / "apps", tmp_path / "copy")
    taken = json.loads(keys("take", link.folder, "--side=Bob", "--for=dave", "--json"))
    get = ("get", apps, taken["keys"][0]["key_ID"], "--side=alice", "--json")
    api = f"--api={link.ports.api('alice')}"
    assert "not the named recipient" in keys(*get, api, status=2)
    assert json.loads(keys(*get, api, "--app=dave")) == taken


def test_out_keeps_the_key_off_the_screen_and_never_overwrites(link, keys, tmp_path):
    hers, his = tmp_path / "a.key", tmp_path / "b.key"
    key_id = uuid.UUID(keys("take", link.folder, f"--out={hers}").strip())
    assert "exists" in keys("get", link.folder, key_id, f"--out={hers}", status=2)
    keys("get", link.folder, uuid.uuid4(), f"--out={his}", status=2)
    keys("get", link.folder, key_id, f"--out={his}")
    assert hers.read_bytes() == his.read_bytes()
    assert (his.stat().st_size, his.stat().st_mode & 0o777) == (32, 0o600)


def test_mistakes_get_one_line_and_consume_nothing(link, keys, tmp_path):
    before, stranger = consumed(link), Services(tmp_path / "stranger")
    for arguments, status, cause in (
        ([tmp_path, f"--api={link.ports.api('alice')}"], 2, "qke init"),
        ([link.folder, "--app=nobody"], 2, "qke cert issue"),
        ([link.folder, "--size=100"], 2, "multiple of 8"),
        ([link.folder, "--number=129"], 2, "128"),
        ([link.folder, "--api=nowhere"], 2, "not an address"),
        ([link.folder, f"--out={tmp_path}/no/key"], 2, "cannot create"),
        ([link.folder, "--number=128", "--size=65536"], 2, "ask for less"),
        ([link.folder, f"--api=127.0.0.1:{free_ports().bob}"], 1, "does not answer"),
        ([link.folder, f"--api={link.ports.monitor('alice')}"], 1, "check the port"),
        ([link.folder, f"--api=127.0.0.1:{link.ports.bob}"], 1, "check the port"),
        ([stranger.folder, f"--api={link.ports.api('alice')}"], 1, "another link"),
    ):
        assert cause in keys("take", *arguments, status=status)
    assert consumed(link) == before
