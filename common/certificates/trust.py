"""Who a certificate's holder is, once OpenSSL has verified its chain, and whether it is revoked."""

from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import serialization

from qke.common.certificates.authority import Holder, is_issued_by
from qke.common.certificates.pem import common_name, read_authorities
from qke.common.certificates.revocation import Revoked, list_beside
from qke.common.errors import InputError
from qke.common.log import Log


class _Authorities:
    """The certificates in one file, and the revocation list beside it."""

    def __init__(self, path: Path, log: Log | None) -> None:
        self.certificates = read_authorities(path)
        self._list = list_beside(path)
        self._log = log
        self._revoked = Revoked(self.certificates)
        self._version = self._version_on_disk()
        self._revoked.read(self._list)

    def has_revoked(self, certificate: x509.Certificate) -> bool:
        self._refresh()
        issuers = (each for each in self.certificates if each.subject == certificate.issuer)
        return any(each in self._revoked for each in (certificate, *issuers))

    def _refresh(self) -> None:
        if (version := self._version_on_disk()) == self._version:
            return
        self._version, before = version, len(self._revoked.entries)
        try:
            self._revoked.read(self._list)
        except (InputError, OSError) as error:
            if self._log:
                self._log.problem(str(self._list), f"{error}; the last good list still holds")
        if self._log and (count := len(self._revoked.entries)) > before:
            news = f"{self._list} now revokes {count} certificate(s)"
            self._log.problem(str(self._list), news, event="notice")

    def _version_on_disk(self) -> tuple[int, ...]:
        try:
            status = self._list.stat()
        except OSError:
            return ()
        return status.st_ino, status.st_size, status.st_ctime_ns


class Trust:
    """The link's authority gives roles. A site's, if there is one, only names applications."""

    def __init__(self, ca: Path, site_ca: Path | None = None, log: Log | None = None) -> None:
        self._link = _Authorities(ca, log)
        self._site = _Authorities(site_ca, log) if site_ca else None
        self._all = [self._link, *filter(None, [self._site])]

    def anchors(self) -> bytes:
        """In DER, for OpenSSL."""
        certificates = (each for file in self._all for each in file.certificates)
        return b"".join(each.public_bytes(serialization.Encoding.DER) for each in certificates)

    def holder(self, certificate: x509.Certificate) -> Holder:
        if self._site and not any(is_issued_by(certificate, ca) for ca in self._link.certificates):
            return Holder("", "app", common_name(certificate.subject))
        return Holder.of(certificate)

    def has_revoked(self, certificate: x509.Certificate) -> bool:
        return any(file.has_revoked(certificate) for file in self._all)
