import json
import os
import shutil
import subprocess
from datetime import UTC, datetime, timedelta

import pytest

from qke.cli.main import run
from qke.common.certificates import authority as certificates
from qke.common.certificates.authority import Authority, Holder, read_certificate
from qke.common.errors import InputError
from qke.common.service.setup import Blueprint, Ports, create_link
from qke.common.settings import Credentials
from qke.common.transport import tls
from support.openssl import EC, RSA, Site, make_request, openssl


def new_link(folder):
    create_link(folder, Blueprint(Ports.starting_at(7400), hosts={"bob": "bob.lab"}, seed_bits=64))
    return folder


@pytest.fixture
def link(tmp_path):
    return new_link(tmp_path / "a link")


def cert(*arguments):
    return run(["cert", *map(str, arguments)])


def contents(folder):
    files = filter(os.path.isfile, folder.rglob("*"))
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


def changed(folder, before, with_records=False):
    after = contents(folder)
    names = (name for name in before | after if with_records or not name.startswith("ca/issued/"))
    return {name for name in names if before.get(name) != after.get(name)}


def openssl_accepts(link, name, *checks):
    command = ["openssl", "verify", "-x509_strict", "-CAfile", link / "ca/ca.crt", *checks]
    return subprocess.run([*command, link / name], capture_output=True).returncode == 0


def credentials(link, stem):
    return Credentials(
        ca=link / "ca/ca.crt", certificate=link / f"{stem}.crt", private_key=link / f"{stem}.key"
    )


def days_left(path):
    return round((read_certificate(path).not_valid_after_utc - datetime.now(UTC)) / timedelta(1))


def test_issue_adds_one_private_pair(link):
    before = contents(link)
    assert cert("issue", link, "vpn.site-2", "--days", 30) == 0
    assert changed(link, before) == {"apps/vpn.site-2.crt", "apps/vpn.site-2.key"}
    assert (link / "apps/vpn.site-2.key").stat().st_mode & 0o777 == 0o600
    assert tls.own_holder(credentials(link, "apps/vpn.site-2"), "app").name == "vpn.site-2"
    assert days_left(link / "apps/vpn.site-2.crt") == 30


def test_issue_needs_only_the_authority(link):
    shutil.rmtree(link / "apps")
    assert cert("issue", link, "vpn") == 0
    assert set(contents(link / "apps")) == {"ca.crt", "vpn.crt", "vpn.key"}


@pytest.mark.parametrize("renewed", [False, True])
def test_certificates_pass_openssls_strict_checks(link, renewed):
    assert cert("issue", link, "vpn") == 0
    if renewed:
        assert cert("renew", link) == 0
    assert openssl_accepts(link, "ca/ca.crt", "-check_ss_sig")
    for role in ("alice", "bob", "channel"):
        for purpose in ("sslserver", "sslclient"):
            checks = ("-purpose", purpose, "-verify_hostname", "localhost")
            assert openssl_accepts(link, f"{role}/{role}.crt", *checks)
    for name in ("apps/vpn.crt", "apps/alice-app.crt", "operator/operator.crt"):
        assert openssl_accepts(link, name, "-purpose", "sslclient")
        assert not openssl_accepts(link, name, "-purpose", "sslserver")


def test_renew_replaces_certificates_and_nothing_else(link):
    before = contents(link)
    names = {name for name in before if name.endswith(".crt") and not name.endswith("ca.crt")}
    holders = {name: Holder.of(read_certificate(link / name)) for name in names}
    assert cert("renew", link, "--days", 2000) == 0
    assert changed(link, before) == names and len(names) == 6
    for name, holder in holders.items():
        pair = credentials(link, name.removesuffix(".crt"))
        assert tls.own_holder(pair, holder.role) == holder
        assert tls.context(pair, server=False)
        assert days_left(link / name) == 2000


def test_renew_adds_host_names_and_keeps_the_old(link):
    assert not openssl_accepts(link, "bob/bob.crt", "-verify_hostname", "kme.example.org")
    assert cert("renew", link, "--bob-host", "KME.example.org", "--bob-host", "192.0.2.7") == 0
    assert cert("renew", link, "--bob-host", "kme.example.org") == 0
    hosts = Holder.of(read_certificate(link / "bob/bob.crt")).hosts
    assert hosts[3:] == ("bob.lab", "kme.example.org", "192.0.2.7")
    for check in (("-verify_hostname", "kme.example.org"), ("-verify_ip", "192.0.2.7")):
        assert openssl_accepts(link, "bob/bob.crt", *check)
        assert not openssl_accepts(link, "alice/alice.crt", *check)


def test_renew_only_the_named(link):
    before = contents(link)
    assert cert("renew", link, "--only", "bob-app", "--only", "channel") == 0
    assert changed(link, before) == {"apps/bob-app.crt", "channel/channel.crt"}


def test_renew_needs_no_secret_of_the_parties(link):
    shutil.rmtree(link / "alice")
    for name in ("bob.key", "keys.db", "config.toml"):
        (link / "bob" / name).unlink()
    assert cert("renew", link, "--days", 9) == 0
    assert days_left(link / "bob/bob.crt") == 9


def test_renew_revives_an_expired_certificate(link, monkeypatch):
    class LongAgo(datetime):
        @classmethod
        def now(cls, zone):
            return datetime.now(zone) - timedelta(days=1000)

    with monkeypatch.context() as past:
        past.setattr(certificates, "datetime", LongAgo)
        Authority.load(link / "ca").issue(link / "bob/bob", "bob", "bob", ["localhost"])
    with pytest.raises(InputError, match="qke cert renew"):
        tls.own_holder(credentials(link, "bob/bob"), "bob")
    assert cert("renew", link) == 0
    assert openssl_accepts(link, "bob/bob.crt")


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can give a file away")
def test_what_root_renews_keeps_its_owner(link):
    os.chown(link / "bob/bob.crt", 10001, 10002)
    assert cert("renew", link) == 0
    status = (link / "bob/bob.crt").stat()
    assert (status.st_uid, status.st_gid) == (10001, 10002)


def assert_refused(link, capsys, cause, action, *arguments):
    before = contents(link)
    assert cert(action, link, *arguments) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert not changed(link, before, with_records=True)


@pytest.mark.parametrize(
    ("cause", "arguments"),
    [
        ("never overwrites", ["issue", "alice-app"]),
        ("part of the link", ["issue", "CA"]),
        ("part of the link", ["issue", "bob"]),
        *(("cannot name", ["issue", name]) for name in ("", "../x", "a b", "é", "x\n", "x" * 65)),
        ("whole number", ["issue", "vpn", "--days", 0]),
        ("outlast", ["issue", "vpn", "--days", 7300]),
        ("outlast", ["renew", "--days", 7300]),
        ("no certificate to renew", ["renew", "--only", "carol"]),
        *(
            ("not a host name", ["renew", f"--channel-host={host}"])
            for host in ("", "a:7400", "a..b", "a b", "*.lab", "-a", "300.0.0.1", "x" * 64)
        ),
    ],
)
def test_bad_arguments_change_nothing(link, capsys, cause, arguments):
    assert_refused(link, capsys, cause, *arguments)


@pytest.mark.parametrize(
    ("name", "cause"),
    [("apps/bob-app.crt", "not issued by this link"), ("ca/ca.key", "is not the key of")],
)
def test_files_of_another_link_are_refused(link, tmp_path, capsys, name, cause):
    shutil.copy(new_link(tmp_path / "other") / name, link / name)
    assert_refused(link, capsys, cause, "renew")


def test_a_missing_authority_is_named(link, capsys):
    (link / "ca/ca.key").unlink()
    assert_refused(link, capsys, "run this where it is kept", "issue", "vpn")
    assert_refused(link / "alice", capsys, "has no ca folder", "renew")


def test_a_default_certificate_spans_at_most_the_825_days_that_apple_allows(link):
    certificate = read_certificate(link / "bob/bob.crt")
    span = certificate.not_valid_after_utc - certificate.not_valid_before_utc
    assert timedelta(824) < span + timedelta(seconds=1) <= timedelta(825)


@pytest.mark.parametrize(("key", "form"), [(RSA, "PEM"), (EC, "DER"), (("ed25519",), "PEM")])
def test_a_request_gives_an_application_whatever_it_asks_for(link, tmp_path, key, form):
    wishes = ("-addext", "basicConstraints=CA:TRUE", "-addext", "subjectAltName=DNS:localhost")
    request = make_request(
        tmp_path / "fw", "/CN=fw:1@lab/OU=bob/C=US", key, *wishes, "-outform", form
    )
    before, name = contents(link), "apps/fw%3A1%40lab.crt"
    assert cert("issue", link, "--csr", request) == 0
    assert changed(link, before) == {name}
    assert cert("renew", link, "--only", "fw:1@lab") == 0
    pair = Credentials(
        ca=link / "ca/ca.crt", certificate=link / name, private_key=tmp_path / "fw.key"
    )
    assert tls.context(pair, server=False)
    assert tls.own_holder(pair, "app") == Holder(
        Authority.load(link / "ca").link, "app", "fw:1@lab"
    )
    assert "CA:FALSE" in openssl("x509", "-in", link / name, "-text").stdout
    assert openssl_accepts(link, name, "-purpose", "sslclient")
    assert not openssl_accepts(link, name, "-purpose", "sslserver")


def test_a_request_may_be_pasted_and_given_another_name(link, tmp_path):
    request = make_request(tmp_path / "fw", "/CN=Firewall 1")
    pasted = "fw# show csr\n" + request.read_text().replace("CERTIFICATE", "NEW CERTIFICATE")
    request.write_text(pasted.replace("\n", " \r\n\r\n  "), encoding="utf-16")
    assert cert("issue", link, "--csr", request, "fw-1") == 0
    assert Holder.of(read_certificate(link / "apps/fw-1.crt")).name == "fw-1"


def test_bad_requests_change_nothing(link, tmp_path, capsys):
    altered = make_request(tmp_path / "altered", "/CN=aaaa", EC, "-outform", "DER")
    altered.write_bytes(altered.read_bytes().replace(b"aaaa", b"bbbb"))
    for cause, request in (
        ("signature is wrong", altered),
        ("2,048 bits", make_request(tmp_path / "weak", "/CN=weak", ("rsa:1024",))),
        ("RSA-PSS", make_request(tmp_path / "pss", "/CN=pss", ("rsa-pss",))),
        ("give a NAME", make_request(tmp_path / "nameless", "/O=Lab")),
        ("part of the link", make_request(tmp_path / "bob", "/CN=bob")),
        ("cannot name", make_request(tmp_path / "path", r"/CN=..\/x")),
        ("not a certificate request", link / "apps/bob-app.key"),
        ("no such file", tmp_path / "absent"),
    ):
        assert_refused(link, capsys, cause, "issue", "--csr", request)
    assert_refused(link, capsys, "give a NAME", "issue")


def test_openssl_reads_the_list_which_names_each_certificate_of_the_holder(link):
    shutil.copy(link / "apps/alice-app.crt", link / "earlier.crt")
    assert cert("renew", link) == 0
    assert cert("revoke", link, "alice-app") == 0
    (link / "ca/ca.crl").unlink()
    assert cert("revoke", link, "channel") == 0
    for home in ("ca", "alice", "bob", "channel", "apps", "operator"):
        assert (link / home / "ca.crl").stat().st_mode & 0o777 == 0o644
        assert (link / home / "ca.crl").read_bytes() == (link / "ca/ca.crl").read_bytes()
    check = ("-crl_check", "-CRLfile", link / "ca/ca.crl")
    assert openssl_accepts(link, "apps/bob-app.crt", *check)
    for name in ("earlier.crt", "apps/alice-app.crt", "channel/channel.crt"):
        assert openssl_accepts(link, name) and not openssl_accepts(link, name, *check)


def test_a_revoked_holder_comes_back_only_with_a_new_key(link, tmp_path, capsys):
    request, holder = tmp_path / "old.csr", Holder.of(read_certificate(link / "bob/bob.crt"))
    openssl("req", "-new", "-key", link / "bob/bob.key", "-subj", "/CN=bob", "-out", request)
    assert cert("revoke", link, "bob") == 0
    before = contents(link)
    assert cert("renew", link) == 0
    assert "bob/bob.crt" not in changed(link, before)
    assert_refused(link, capsys, "is revoked", "renew", "--only", "bob")
    assert_refused(link, capsys, "key that is revoked", "issue", "--csr", request)
    assert_refused(link, capsys, "no certificate of 'carol'", "revoke", "carol")
    assert cert("issue", link, "bob") == 0
    assert tls.own_holder(credentials(link, "bob/bob"), "bob") == holder
    assert_refused(link, capsys, "revoke it first", "issue", "bob")


def test_list_gives_each_holders_expiry_and_state(link, capsys):
    authority = Site(link / "ca")
    for name, days in (("old", (-9, -2)), ("early", (2, 90))):
        authority.issue(link / "apps" / name, f"/O=link/OU=app/CN={name}", days=days)
    assert cert("issue", link, "--days", 20, "brief") == 0
    assert cert("renew", link, "--only", "bob") == cert("revoke", link, "bob-app") == 0
    (link / "apps/brief.crt").unlink()
    (link / "ca/ca.key").unlink()
    capsys.readouterr()
    assert cert("list", link, "--json") == 0
    rows = json.loads(capsys.readouterr().out)["certificates"]
    assert [(row["name"], row["state"]) for row in rows] == [
        *((name, "valid") for name in ("alice", "bob", "channel", "operator", "alice-app")),
        ("bob-app", "revoked"),
        ("brief", "expires soon"),
        ("early", "not yet valid"),
        ("old", "expired"),
    ]
    assert cert("list", link) == 0
    end = openssl(
        "x509", "-in", link / "apps/old.crt", "-noout", "-enddate", "-dateopt", "iso_8601"
    )
    assert capsys.readouterr().out.split()[-4:] == ["old", "app", end.stdout[9:19], "expired"]
