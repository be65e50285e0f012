"""Following revocation lists as their files come, go and break."""

import errno
import io
import os
import shutil
import ssl
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
from cryptography import x509

from qke.cli.main import run
from qke.common.certificates import trust as trust_module
from qke.common.certificates.authority import read_certificate
from qke.common.certificates.trust import Trust
from qke.common.errors import InputError
from qke.common.log import Log
from qke.common.service.setup import Blueprint, Ports, create_link
from qke.common.settings import Credentials
from qke.common.transport import tls
from support.openssl import EC, RSA, Site, make_request, openssl
from support.pki import Member, pem, shake

SAMPLES = Path(__file__).parents[2] / "samples"


def revoked_link(folder, *names):
    create_link(folder, Blueprint(Ports.starting_at(7400), seed_bits=64))
    for name in names:
        revoke(folder, name)
    return folder


def revoke(link, name):
    assert run(["cert", "revoke", str(link), name]) == 0


def fault(trust, path):
    return trust.chain([read_certificate(path)]).fault()


def review(trust):
    trust.review(Log("bob", "text", said := io.StringIO()))
    return said.getvalue()


@pytest.fixture
def link(tmp_path):
    return revoked_link(tmp_path / "link")


class Bob:
    """With a site whose root has a branch, which has a device."""

    def __init__(self, link):
        self.home, self.list = link / "bob", link / "bob/site.crl"
        self.root = Member("Root")
        self.branch = Member("Branch", self.root, ca=True)
        self.device = Member("device", self.branch)
        self.trusts(self.root, self.branch)

    def trusts(self, *authorities):
        (self.home / "site.crt").write_bytes(pem(*authorities))

    def gets(self, *lists):
        self.list.unlink(missing_ok=True)
        self.list.write_bytes(pem(*lists))

    def start(self):
        self.trust = Trust(self.home / "ca.crt", self.home / "site.crt")
        self.chain = self.trust.chain([self.device.certificate, self.branch.certificate])
        return review(self.trust)

    def server(self):
        files = {"ca": "ca.crt", "certificate": "bob.crt", "private_key": "bob.key"}
        credentials = Credentials(**{name: self.home / file for name, file in files.items()})
        return tls.context(credentials, True, ssl.TLSVersion.TLSv1_2, None, self.home / "site.crt")


@pytest.fixture
def bob(link):
    return Bob(link)


def test_no_change_to_the_file_brings_a_certificate_back(tmp_path):
    link, said = revoked_link(tmp_path / "link", "operator"), ""
    crl, foreign = link / "bob/ca.crl", revoked_link(tmp_path / "other", "bob-app") / "ca/ca.crl"
    leaked, good = (link / f"apps/{side}-app.crt" for side in ("alice", "bob"))
    trust, older = Trust(link / "bob/ca.crt"), crl.read_bytes()
    assert not fault(trust, leaked)
    revoke(link, "alice-app")
    for content in (crl.read_bytes(), older, older[:200], b"", foreign.read_bytes(), None):
        crl.unlink()
        if content is not None:
            crl.write_bytes(content)
        assert fault(trust, leaked) == "is revoked" and not fault(trust, good)
        said += review(trust)
    for words in ("revokes 2", "not a whole revocation list", "empty", "has signed it", "is gone"):
        assert words in said


@pytest.mark.parametrize("service_saw_it", [False, True])
@pytest.mark.parametrize("is_deleted", [False, True])
def test_a_lost_or_older_list_and_a_restart_bring_none_back(link, service_saw_it, is_deleted):
    revoke(link, "operator")
    ca, crl = link / "bob/ca.crt", link / "bob/ca.crl"
    older = crl.read_bytes()
    revoke(link, "alice-app")
    if service_saw_it:
        # As on another host, to which only the list was copied.
        (link / "bob/ca.crl.kept").unlink()
        review(Trust(ca))
    crl.unlink() if is_deleted else crl.write_bytes(older)
    assert fault(Trust(ca), link / "apps/alice-app.crt") == "is revoked"
    assert ("ca.crl is gone" in review(Trust(ca))) == is_deleted


def test_an_authority_restored_from_a_backup_adds_revocations_and_undoes_none(link, tmp_path):
    backup = shutil.copytree(link, tmp_path / "backup")
    revoke(link, "alice-app")
    trust = Trust(link / "bob/ca.crt")
    for name in ("bob-app", "operator"):
        revoke(backup, name)
        shutil.copy(backup / "ca/ca.crl", link / "bob")
        assert fault(trust, link / "apps/alice-app.crt") and fault(trust, link / "apps/bob-app.crt")


def test_a_list_that_cannot_be_read_refuses_everyone_until_it_is(link, monkeypatch):
    trust = Trust(link / "bob/ca.crt")
    leaked, good = (
        trust.chain([read_certificate(link / f"apps/{side}-app.crt")]) for side in ("alice", "bob")
    )
    revoke(link, "alice-app")

    def refuse(*_arguments, **_options):
        raise OSError(errno.EMFILE, os.strerror(errno.EMFILE))

    with monkeypatch.context() as patch:
        patch.setattr(Path, "open", refuse)
        assert "cannot be read" in leaked.fault() and "cannot be read" in good.fault()
        assert "Too many open files" in review(trust)
    assert (leaked.fault(), good.fault()) == ("is revoked", None)


def test_a_folder_that_cannot_keep_a_copy_is_named(bob, monkeypatch):
    def refuse(*_arguments):
        raise OSError(errno.EROFS, os.strerror(errno.EROFS))

    bob.gets(bob.branch.crl({bob.device: "revoked"}))
    monkeypatch.setattr(trust_module, "replace_file", refuse)
    assert "a restart would not notice" in bob.start() and bob.chain.fault()


def test_a_service_does_not_start_on_a_list_that_it_cannot_believe(bob):
    first, second = pem(bob.root.crl()), pem(bob.branch.crl({bob.device: "revoked"}))
    unknown = x509.UnrecognizedExtension(x509.ObjectIdentifier("1.3.6.1.4.1.32473.1"), b"\5\0")
    signs_no_lists = x509.KeyUsage(*[False] * 5, True, *[False] * 3)
    bob.trusts(bob.root, bob.branch, limited := Member("Limited", more=[signs_no_lists]))
    for content, cause in (
        (pem(Member("Root").crl()), "has signed it"),
        (pem(bob.root.crl(critical=[unknown])), "critical extension 1.3.6.1.4.1.32473.1"),
        (pem(limited.crl()), "'Limited' does not allow it to sign lists"),
        *((first + second[:cut], "not a whole") for cut in range(1, len(second) - 1, 7)),
    ):
        bob.list.write_bytes(content)
        with pytest.raises(InputError, match=cause):
            bob.start()
    bob.list.unlink()
    bob.list.symlink_to("on-a-volume-that-is-not-mounted")
    with pytest.raises(InputError, match="no such file"):
        bob.start()


@pytest.mark.parametrize(("key", "digest"), [(EC, "sha1"), (RSA, "sha1"), (RSA, "sha512")])
def test_openssls_list_in_der_is_followed(link, tmp_path, key, digest):
    (folder := tmp_path / "site").mkdir()
    make_request(folder / "ca", "/CN=Site", key, "-x509").rename(folder / "ca.crt")
    site, device, crl = Site(folder), tmp_path / "device.crt", folder / "ca.crl"
    site.issue(tmp_path / "device", "/CN=device")
    trust = Trust(link / "bob/ca.crt", site.ca)
    assert not fault(trust, device)
    site.revoke(device, tmp_path / "list.pem", "-md", digest)
    openssl("crl", "-in", tmp_path / "list.pem", "-outform", "DER", "-out", crl)
    assert fault(trust, device) == "is revoked"
    crl.write_bytes(crl.read_bytes()[:-4] + b"four")
    with pytest.raises(InputError, match="has signed it"):
        Trust(link / "bob/ca.crt", site.ca)
    if key == RSA:
        site.revoke(None, crl, "-md", "md5")
        with pytest.raises(InputError, match="too old"):
            Trust(link / "bob/ca.crt", site.ca)


def test_a_hold_ends_with_a_later_list_and_no_earlier_one(bob):
    before, hold, after = (
        bob.branch.crl({bob.device: "held"} if number == 2 else {}, (number - 9, 30), number)
        for number in (1, 2, 3)
    )
    bob.start()
    for crl, is_held in ((hold, True), (before, True), (after, False), (hold, False)):
        bob.gets(crl)
        assert bool(bob.chain.fault()) == is_held
        review(bob.trust)
        bob.start()
        assert bool(bob.chain.fault()) == is_held


def test_a_list_from_a_wrong_clock_hides_no_later_revocation(bob):
    bob.gets(bob.branch.crl(days=(-0.1, 30)))
    bob.start()
    bob.gets(bob.branch.crl({bob.device: "revoked"}, (-5, 30), number=2))
    assert bob.chain.fault() == "is revoked"


def test_a_list_that_runs_out_is_announced_and_then_refuses(bob):
    bob.gets(bob.root.crl(days=(-30, 10)))
    assert bob.start() == "" and not bob.chain.fault()
    bob.gets(bob.root.crl(days=(-29, 1), number=2))
    assert "runs out on" in review(bob.trust) and not bob.chain.fault()
    bob.gets(bob.root.crl(days=(-28, -1), number=3))
    assert "ran out on" in review(bob.trust)
    assert "under 'Branch', which cannot be checked, as the list of 'Root'" in bob.chain.fault()
    bob.gets(bob.root.crl(number=4))
    assert not bob.chain.fault()


def test_the_kept_list_of_an_authority_that_has_left_is_no_obstacle(bob):
    bob.trusts(bob.root, bob.branch, other := Member("Other"))
    bob.gets(other.crl(), bob.branch.crl({bob.device: "revoked"}))
    bob.start()
    bob.trusts(bob.branch)
    bob.list.unlink()
    assert "lacks 'Root', so 'Branch' stays trusted" in bob.start()
    assert bob.chain.fault() == "is revoked"


def test_a_renewed_root_stands_in_for_its_expired_certificate(bob):
    expired = Member("Root", key=bob.root.key, days=(-9, -1))
    for roots in ([expired, bob.root], [bob.root, expired], [expired]):
        bob.trusts(*roots, bob.branch)
        bob.start()
        assert bob.chain.fault() == (None if roots[1:] else "is under 'Root', which has expired")


@pytest.mark.parametrize("version", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3])
def test_a_resumed_session_answers_for_the_intermediate_that_it_sent(bob, tmp_path, version):
    bob.trusts(bob.root)
    server, client = bob.server(), bob.device.tls(tmp_path, bob.branch)
    client.maximum_version = version
    resumed = shake(server, client, shake(server, client).session)
    assert resumed.session_reused
    bob.gets(bob.root.crl({bob.branch: "revoked"}))
    assert not shake(server, client, resumed.session)


def test_a_device_that_is_trusted_by_itself_is_still_revoked(bob, tmp_path):
    bob.trusts(bob.device, bob.root)
    server, client = bob.server(), bob.device.tls(tmp_path, bob.branch)
    assert shake(server, client)
    bob.gets(bob.root.crl({bob.branch: "revoked"}))
    assert not shake(server, client)


def test_our_list_is_backdated_and_follows_that_of_the_last_release(tmp_path):
    link = shutil.copytree(SAMPLES / "link-v1", tmp_path / "link")
    lists = [shutil.copy(SAMPLES / "link-v1-revoked-by-0.2.crl", link / "bob/ca.crl").read_bytes()]
    trust = Trust(link / "bob/ca.crt")
    assert fault(trust, link / "before-renewal.crt") == "is revoked"
    assert review(trust) == "" and not fault(trust, link / "apps/bob-app.crt")
    for _ in range(2):
        revoke(link, "operator")
        lists.append((link / "bob/ca.crl").read_bytes())
    crls = list(map(x509.load_pem_x509_crl, lists))
    numbers = [crl.extensions.get_extension_for_class(x509.CRLNumber).value for crl in crls]
    assert [number.crl_number for number in numbers] == [1, 2, 3] and len(crls[-1]) == 2
    assert fault(Trust(link / "alice/ca.crt"), link / "before-renewal.crt") == "is revoked"

    fresh = revoked_link(tmp_path / "fresh", "operator")
    crl = x509.load_pem_x509_crl((fresh / "ca/ca.crl").read_bytes())
    slow_clock = datetime.now(UTC) - timedelta(hours=23)
    assert max(crl.last_update_utc, crl[0].revocation_date_utc) < slow_clock
