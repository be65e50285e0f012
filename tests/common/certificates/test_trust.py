"""Following revocation lists as their files come, go and break."""

import io
import shutil

import pytest

from qke.cli.main import run
from qke.common.certificates.authority import read_certificate
from qke.common.certificates.trust import Trust
from qke.common.errors import InputError
from qke.common.log import Log
from support.openssl import Site, openssl
from support.services import Services


def revoked_link(folder, *names):
    Services(folder, seed_bits=64)
    for name in names:
        assert run(["cert", "revoke", str(folder), name]) == 0
    return folder


def test_no_change_to_the_file_brings_a_certificate_back(tmp_path):
    link, said = revoked_link(tmp_path / "link", "operator"), io.StringIO()
    crl, foreign = link / "bob/ca.crl", revoked_link(tmp_path / "other", "bob-app") / "ca/ca.crl"
    leaked, good = (read_certificate(link / f"apps/{side}-app.crt") for side in ("alice", "bob"))
    trust, older = Trust(link / "bob/ca.crt", log=Log("bob", "text", said)), crl.read_bytes()
    assert not trust.has_revoked(leaked)
    assert run(["cert", "revoke", str(link), "alice-app"]) == 0
    for content in (crl.read_bytes(), older, older[:200], b"", foreign.read_bytes(), None):
        crl.unlink()
        if content is not None:
            crl.write_bytes(content)
        assert trust.has_revoked(leaked) and not trust.has_revoked(good)
    for words in ("revokes 2", "not a whole revocation list", "empty", "has signed it"):
        assert words in said.getvalue()


def test_a_service_does_not_start_on_a_list_that_it_cannot_believe(tmp_path):
    link = revoked_link(tmp_path / "link")
    name = read_certificate(link / "ca/ca.crt").subject.rfc4514_string().split(",")
    namesake = Site(tmp_path / "site", "/" + "/".join(reversed(name)))
    namesake.issue(tmp_path / "any", "/CN=any")
    namesake.revoke(tmp_path / "any.crt", link / "bob/ca.crl")
    with pytest.raises(InputError, match="has signed it"):
        Trust(link / "bob/ca.crt")


def test_a_sites_list_in_der_ends_an_intermediate_and_all_below_it(tmp_path):
    link, root, bundle = revoked_link(tmp_path / "link"), Site(tmp_path / "root"), tmp_path / "site"
    (tmp_path / "branch").mkdir()
    root.issue(tmp_path / "branch/ca", "/CN=Branch", extensions="authority")
    Site(tmp_path / "branch").issue(tmp_path / "device", "/CN=device")
    bundle.write_text(root.ca.read_text() + (tmp_path / "branch/ca.crt").read_text())
    trust, device = Trust(link / "bob/ca.crt", bundle), read_certificate(tmp_path / "device.crt")
    assert not trust.has_revoked(device)
    root.revoke(tmp_path / "branch/ca.crt", tmp_path / "list.pem")
    openssl("crl", "-in", tmp_path / "list.pem", "-outform", "DER", "-out", tmp_path / "list.der")
    shutil.copy(tmp_path / "list.der", tmp_path / "site.crl")
    assert trust.has_revoked(device)
