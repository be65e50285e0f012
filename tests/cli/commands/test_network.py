import json
import subprocess

import pytest

from qke.cli.main import run
from qke.common.certificates.authority import Holder, read_certificate
from qke.common.certificates.trust import Trust
from qke.lab.network import NetworkFolder
from support.services import QKE


def init(folder, *flags, links="paris-lyon,lyon-nice"):
    return run(["network", "init", str(folder), "--links", links, *flags])


@pytest.fixture
def folder(tmp_path, capsys):
    assert init(tmp_path / "net") == 0
    capsys.readouterr()
    return tmp_path / "net"


def test_init_gives_each_site_an_endpoint_and_each_link_the_flags(tmp_path, capsys):
    flags = (
        "--json",
        "--port-base=9000",
        "--qber=3%",
        "--protocol=finite-key",
        "--require-epsilon",
    )
    assert init(tmp_path, *flags) == 0
    sites = json.loads(capsys.readouterr().out)["sites"]
    assert list(sites) == ["paris", "lyon", "nice"]
    assert sites["lyon"] == {
        "url": "https://127.0.0.1:9004",
        "sae_id": "lyon-app",
        "cert": str(tmp_path / "apps/lyon-app.crt"),
        "key": str(tmp_path / "apps/lyon-app.key"),
        "ca": str(tmp_path / "apps/ca.crt"),
    }
    for link in NetworkFolder(tmp_path).network.links:
        home = tmp_path / "links" / link.name
        assert link.require_epsilon
        assert "require_epsilon = true" in (home / "bob/config.toml").read_text()
        assert "qber = 0.03" in (home / "channel/config.toml").read_text()
    assert all(path.stat().st_mode & 0o077 == 0 for path in tmp_path.rglob("*.key"))


@pytest.mark.parametrize(
    ("links", "flags", "cause"),
    [
        ("a-b,b-a", (), "the link 'a-b' is listed twice"),
        ("a-b,c-d", (), "no path of links joins c, d to a"),
        ("a-a", (), "joins a site to itself"),
        ("a-b,B-c", (), "the site 'b' is listed twice"),
        ("new-york-boston", (), "one hyphen"),
        ("a-../b", (), "cannot name a site"),
        (",", (), "name 1 to 200 links"),
        ("a-b", ("--port-base=65530",), "lower --port-base"),
        ("a-b", ("--hosts=a=x",), "b has no host"),
        ("a-b", ("--hosts=a=x,b=y,c=z",), "'c' has a host but no link"),
        ("a-b", ("--hosts=a=x,b=y:1",), "not a host name"),
        ("a-b", ("--api-host=x y",), "not an address"),
        ("a-b", ("--protocol=original",), "delivers no key"),
    ],
)
def test_a_wrong_network_is_refused_and_nothing_is_left(tmp_path, capsys, links, flags, cause):
    assert init(tmp_path, *flags, links=links) == 2
    assert cause in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_init_never_overwrites(folder, capsys):
    before = (folder / "ca/ca.key").read_bytes()
    assert (init(folder), init(folder, "--if-missing")) == (2, 0)
    assert "never overwrites" in capsys.readouterr().err
    assert (folder / "ca/ca.key").read_bytes() == before


def test_a_missing_certificate_is_named_before_anything_starts(folder, capsys):
    (folder / "sites/nice/lyon-nice/nice-node.crt").unlink()
    assert run(["network", "run", str(folder)]) == 2
    assert "the link lyon-nice has no certificate at nice" in capsys.readouterr().err
    services = NetworkFolder(folder, "paris").services
    assert list(services) == ["paris", "paris-lyon/channel", "paris-lyon/alice"]


def test_a_node_is_renewed_revoked_everywhere_and_replaced(folder):
    def cert(*arguments):
        assert run(["cert", arguments[0], str(folder), *arguments[1:]]) == 0
        return read_certificate(folder / "sites/lyon/lyon-node.crt")

    first = read_certificate(folder / "sites/lyon/lyon-node.crt")
    assert cert("renew") != first
    revoked, trust = cert("revoke", "lyon-node"), Trust(folder / "sites/paris/ca.crt")
    assert trust.has_revoked(revoked) and trust.has_revoked(first)
    successor = cert("issue", "lyon-node")
    assert Holder.of(successor) == Holder.of(first) and not trust.has_revoked(successor)


@pytest.mark.slow
def test_run_ends_with_the_cause_when_a_service_cannot_start(folder):
    config = folder / "sites/nice/config.toml"
    config.write_text(config.read_text().replace("keys.db", "../lyon/keys.db"))
    command = [*QKE, "network", "run", folder, "--site=nice"]
    ended = subprocess.run(command, capture_output=True, text=True, timeout=200)
    assert ended.returncode == 1
    assert "nice: " in ended.stderr and "is not the store of nice-node" in ended.stderr
