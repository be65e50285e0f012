"""Devices with openssl's certificates, at services that list their applications."""

import base64
import http.client
import json
import shutil
import ssl
import sys
import time
import uuid
from contextlib import closing

import pytest

from qke.cli.main import run
from qke.common.certificates.authority import read_certificate
from support.applications import Application, client_tls, consumed
from support.openssl import RSA, Site, make_request, openssl
from support.services import wait_until
from support.threads import Threads

LEFT, RIGHT = "fw:1@left", "Firewall 2"
PAIRS = [("alice-app", "bob-app"), (LEFT, RIGHT), ("alice-app", "idle"), ("stolen", "bob-app")]
DISCONNECTED = (ssl.SSLError, ConnectionError)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    return Site(tmp_path_factory.mktemp("site"))


@pytest.fixture(scope="module")
def link(tmp_path_factory, site):
    """LEFT sent the link a request, and RIGHT belongs to the site. Only Alice lists `unknown`."""
    with Threads(tmp_path_factory.mktemp("link"), pool_capacity_bits=1 << 14) as link:
        apps = link.folder / "apps"
        request = make_request(apps / "fw%3A1%40left", f"/CN={LEFT}/O=Lab/C=US", RSA)
        assert run(["cert", "issue", str(link.folder), "--csr", str(request)]) == 0
        site.issue(apps / "right", f"/CN={RIGHT}/O=Lab/C=US", RSA)
        for role, pairs in (("alice", [*PAIRS, ("alice-app", "unknown")]), ("bob", PAIRS)):
            shutil.copy(site.ca, link.folder / role / "site.crt")
            rows = "".join(f'  {{ alice = "{ours}", bob = "{its}" }},\n' for ours, its in pairs)
            with link.config(role).open("a") as config:
                config.write(f'app_ca = "site.crt"\napplications = [\n{rows}]\n')
        link.run("channel", "bob", "alice")
        wait_until(lambda: link.status("alice")["pool_bits"] >= 1 << 14)
        yield link


@pytest.fixture
def keys(link, capsys):
    def command(action, *arguments, status=0):
        capsys.readouterr()
        assert run(["keys", action, str(link.folder), *arguments]) == status
        return "".join(capsys.readouterr())

    return command


@pytest.mark.parametrize("version", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3])
def test_two_devices_share_a_key(link, version):
    left = Application(link, "alice", "fw%3A1%40left", other="Firewall%202")
    left.tls.maximum_version = version
    for spelling in (LEFT, "fw%3A1%40left"):
        right = Application(link, "bob", "right", other=spelling)
        right.tls.maximum_version = version
        assert right.call("status")[1]["master_SAE_ID"] == RIGHT
        hers, his = left.take(), right.take()
        assert (right.get(hers), left.get(his)) == (hers, his)


def test_the_keys_command_takes_both_kinds_of_certificate(keys):
    line = keys("take", "--app", LEFT, "--for", RIGHT)
    assert keys("get", line.split()[0], "--app=right", "--from", LEFT) == line


@pytest.mark.parametrize("role", ["alice", "bob", "operator"])
def test_the_sites_authority_cannot_give_a_role(link, site, role):
    def subject(path):
        parts = read_certificate(link.folder / path).subject
        return "".join(f"/{part.rfc4514_string()}" for part in parts)

    # Even through an intermediate with the very name of the link's authority.
    (folder := site.folder / role).mkdir()
    site.issue(folder / "ca", subject("ca/ca.crt"), extensions="authority")
    stem = link.folder / "apps" / f"false-{role}"
    for issuer, chain in ((site, ""), (Site(folder), (folder / "ca.crt").read_text())):
        issuer.issue(stem, subject(f"{role}/{role}.crt"), extensions="server")
        with stem.with_suffix(".crt").open("a") as file:
            file.write(chain)
        for service in ("bob", "channel"):
            connection = http.client.HTTPSConnection(
                *link.settings(service).listen, context=client_tls(link, stem.name)
            )
            with pytest.raises(ssl.SSLError, match=r"UNKNOWN_CA|DECRYPT_ERROR"):
                connection.request("GET", "/")
                connection.getresponse()
        pretender = Application(link, "bob", stem.name)
        assert pretender.call("/api/v1/operator/discard", {"all": True})[0] == 401
        assert pretender.call("enc_keys")[0] == 401


def test_the_sites_list_shuts_its_device_out(link, site):
    site.issue(link.folder / "apps/stolen", "/CN=stolen")
    stolen = Application(link, "alice", "stolen")
    assert stolen.call("status")[0] == 200
    site.revoke(link.folder / "apps/stolen.crt", link.folder / "alice/site.crl")
    with pytest.raises(DISCONNECTED):
        stolen.call("status")
    link.await_words("alice", "'stolen' is revoked")
    link.await_words("alice", "site.crl now revokes 1 certificate(s)")


def test_a_certificate_that_expires_draws_nothing_on_its_open_connection(link, site):
    site.issue(link.folder / "apps/brief", "/CN=alice-app", days=(-1, 4 / 86400))
    end = read_certificate(link.folder / "apps/brief.crt").not_valid_after_utc.timestamp()
    brief = Application(link, "alice", "brief")
    kept = http.client.HTTPSConnection(*brief.address, context=brief.tls)
    with closing(kept), pytest.raises((*DISCONNECTED, http.client.HTTPException)):
        while (asked := time.time()) < end + 5:
            kept.request("GET", "/api/v1/keys/bob-app/status")
            assert b"key_size" in kept.getresponse().read() and asked < end + 0.01
            time.sleep(0.05)
    link.await_words("alice", "dropped a connection: the certificate of 'alice-app' has expired")


@pytest.mark.skipif(sys.version_info >= (3, 15), reason="this Python's handshakes name none")
@pytest.mark.parametrize("version", ["-tls1_2", "-tls1_3"])
def test_the_handshake_names_both_authorities(link, version):
    identity = ("-cert", link.folder / "apps/right.crt", "-key", link.folder / "apps/right.key")
    said = openssl("s_client", "-connect", link.ports.api("bob"), version, *identity, input="")
    _, names = said.stdout.split("Acceptable client certificate CA names\n")
    ours, sites = names.splitlines()[:2]
    assert "qke link" in ours and "Site authority" in sites


def test_what_is_not_listed_gets_an_error_and_costs_no_key(link, site):
    site.issue(link.folder / "apps/printer", "/CN=printer")
    site.issue(link.folder / "apps/two-names", "/CN=alice-app/CN=printer")
    before = consumed(link)
    for side, name, other, status, cause in (
        ("alice", "alice-app", "bob-ap", 400, "'bob-app'"),
        ("alice", "alice-app", "Firewall%202", 400, "not a partner"),
        ("bob", "alice-app", "bob-app", 401, "this side's `applications`"),
        ("alice", "printer", "bob-app", 401, "this side's `applications`"),
        ("alice", "two-names", "bob-app", 401, "one common name"),
        ("alice", "alice-app", "unknown", 400, "other side's `applications`"),
    ):
        answer = Application(link, side, name, other).call("enc_keys")
        assert answer[0] == status and cause in answer[1]["message"], (name, other, answer)
    assert consumed(link) == before


def test_the_operator_lists_and_discards_waiting_keys(link, keys):
    bob = Application(link, "bob")
    kept, first = Application(link, "alice").take(), Application(link, "alice", other="idle").take()
    others = Application(link, "alice", other="idle").take(number=2, size=64)
    listed = json.loads(keys("waiting", "--for=idle", "--json"))
    assert listed["pairs"] == [{"master": "alice-app", "slave": "idle", "bits": 384}]
    assert {key["key_ID"] for key in listed["keys"]} == {*first, *others}
    shown = keys("waiting")
    for key_id, key in (kept | first).items():
        assert key_id in shown and base64.b64encode(key).decode() not in shown
    assert "--all" in keys("discard", status=2)
    operator = Application(link, "bob", "operator", folder="operator")
    for body in ({}, {"slaves": "idle", "all": True}):
        assert operator.call("/api/v1/operator/discard", body)[0] == 400
    assert bob.call("/api/v1/operator/discard", {"all": True})[0] == 401
    assert "1 key(s), 256 bits" in keys("discard", "--id", *first)
    assert "2 key(s), 128 bits" in keys("discard", "--for=idle")
    assert bob.get(kept) == kept
    assert keys("waiting") == "No key is waiting.\n" and consumed(link)[1][1] == 0
    assert all(link.said("bob").count(key_id) == 2 for key_id in (*first, *others))


def test_the_text_log_says_who_drew_collected_and_was_refused(link):
    drawn, unknown = Application(link, "alice").take(number=2, size=128), str(uuid.uuid4())
    assert Application(link, "bob").ask_for([unknown])[0] == 400
    Application(link, "bob").get(drawn)
    keys = f"{' '.join(drawn)}; 128 bits each"
    assert f"'alice-app' drew 2 key(s) for 'bob-app': {keys}" in link.said("alice")
    assert f"'bob-app' collected 2 key(s) from 'alice-app': {keys}" in link.said("bob")
    (refusal,) = (line for line in link.said("bob").splitlines() if unknown in line)
    assert "refused dec_keys of 'bob-app' with 'alice-app' (400" in refusal
