import itertools
import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from qke.cli.main import run
from qke.common.errors import InputError
from qke.common.files.config import ConfigFile
from qke.common.keys.store import KeyStore
from qke.common.service.setup import FOLDERS, Blueprint, Ports, create_link, ensure_link
from qke.common.settings import CONFIGS
from qke.common.transport import tls

BLUEPRINT = Blueprint(Ports.starting_at(7400), seed_bits=256)


class Killed(BaseException):
    pass


def contents(folder):
    return {
        str(path.relative_to(folder)): path.is_file() and path.read_bytes()
        for path in folder.rglob("*")
    }


def load(folder, role):
    return ConfigFile(folder / role / "config.toml").load(role, CONFIGS[role])


def assert_one_link(folder):
    links, seeds = set(), []
    for role in ("alice", "bob", "channel"):
        links.add(tls.own_holder(load(folder, role), role).link)
        tls.context(load(folder, role), server=True)
    for role in ("alice", "bob"):
        with closing(KeyStore.inspect(folder / role / "keys.db")) as store:
            links.add(store.state.link)
            seeds.append(store.read("kappa", 0, 256).data)
    assert len(links) == 1 and seeds[0] == seeds[1]
    assert len({(folder / name / "ca.crt").read_bytes() for name in FOLDERS}) == 1


def test_each_folder_holds_its_own_secrets_alone(tmp_path):
    create_link(tmp_path, BLUEPRINT)
    assert_one_link(tmp_path)
    secrets = {name for name in contents(tmp_path) if name.endswith((".key", ".db"))}
    assert secrets == {
        *(f"{name}/{name}.key" for name in ("alice", "bob", "channel", "operator", "ca")),
        *("alice/keys.db", "bob/keys.db", "apps/alice-app.key", "apps/bob-app.key"),
    }
    assert not any(path.stat().st_mode & 0o077 for path in tmp_path.rglob("*"))


def test_named_hosts_reach_the_configs_and_certificates(tmp_path):
    assert run(["init", str(tmp_path), "--bob-host=bob.lab", "--channel-host=192.0.2.1"]) == 0
    alice, bob = load(tmp_path, "alice"), load(tmp_path, "bob")
    assert (str(alice.bob), str(alice.channel)) == ("bob.lab:7401", "192.0.2.1:7400")
    assert (str(bob.listen), str(bob.api_listen)) == ("*:7401", "127.0.0.1:7403")
    assert str(load(tmp_path, "channel").listen) == "0.0.0.0:7400"
    assert "bob.lab" in tls.own_holder(bob, "bob").hosts


def test_init_never_overwrites_and_if_missing_keeps(tmp_path, capsys):
    assert run(["init", str(tmp_path), "--if-missing"]) == 0
    before = contents(tmp_path)
    assert run(["init", str(tmp_path)]) == 2
    assert run(["init", str(tmp_path), "--if-missing", "--qber=1%"]) == 0
    assert contents(tmp_path) == before
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines()] == ["Made", "Kept"]


@pytest.mark.slow
def test_a_run_killed_at_any_step_is_mended(tmp_path, monkeypatch):
    create_link(tmp_path / "whole", BLUEPRINT)
    steps_left = None

    def mortal(call):
        def step(*arguments, **options):
            nonlocal steps_left
            if steps_left == 0:
                raise Killed
            steps_left = steps_left and steps_left - 1
            return call(*arguments, **options)

        return step

    for name in ("mkdir", "rename", "replace", "rmdir"):
        monkeypatch.setattr(os, name, mortal(getattr(os, name)))
    monkeypatch.setattr(os, "fsync", lambda _descriptor: None)
    for steps in itertools.count():
        folder, steps_left = tmp_path / str(steps), steps
        try:
            ensure_link(folder, BLUEPRINT)
            break
        except Killed:
            steps_left = None
        published = {name: data for name, data in contents(folder).items() if "/." not in name}
        ensure_link(folder, BLUEPRINT)
        assert published.items() <= contents(folder).items()
        assert contents(folder).keys() == contents(tmp_path / "whole").keys()
        assert_one_link(folder)
    assert steps > 50


def test_runs_at_the_same_time_make_one_link(tmp_path):
    with ThreadPoolExecutor(4) as pool:
        made = list(pool.map(ensure_link, [tmp_path] * 4, [BLUEPRINT] * 4))
    assert made.count(True) == 1
    assert_one_link(tmp_path)


@pytest.mark.parametrize("lost", [["alice"], ["channel"], ["bob", "ca"]])
def test_a_lost_volume_is_refused_and_the_rest_is_kept(tmp_path, lost):
    ensure_link(tmp_path, BLUEPRINT)
    for name in lost:
        shutil.rmtree(tmp_path / name)
        (tmp_path / name).mkdir()
    before = contents(tmp_path)
    with pytest.raises(InputError, match=f"part of a link but no {lost[0]}/"):
        ensure_link(tmp_path, BLUEPRINT)
    assert contents(tmp_path) == before


def test_the_authority_may_be_kept_elsewhere(tmp_path):
    ensure_link(tmp_path, BLUEPRINT)
    shutil.rmtree(tmp_path / "ca")
    assert not ensure_link(tmp_path, BLUEPRINT)


def test_parts_of_two_links_are_refused(tmp_path):
    for name in ("one", "two"):
        ensure_link(tmp_path / name, BLUEPRINT)
    shutil.copytree(tmp_path / "two/bob", tmp_path / "one/bob", dirs_exist_ok=True)
    with pytest.raises(InputError, match="different links"):
        ensure_link(tmp_path / "one", BLUEPRINT)


@pytest.mark.parametrize("settings", [{"protocol": "nonsense"}, {"qber": 7}, {"qbr": 0.01}])
def test_settings_that_no_service_would_take_make_no_link(tmp_path, settings):
    with pytest.raises(InputError, match=next(iter(settings))):
        create_link(tmp_path, Blueprint(BLUEPRINT.ports, settings))
    assert not list(tmp_path.iterdir())
