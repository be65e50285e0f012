"""Who a certificate's holder is, and whether the chain that OpenSSL has verified still stands.

OpenSSL builds each chain and checks its signatures and constraints, once, in the handshake. Its own
check of revocation cannot serve here: it wants a list from every authority, and never looks again.
"""

import time
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import serialization

from qke.common.certificates.authority import Holder, is_issued_by, replace_file, validity
from qke.common.certificates.lists import RevocationList, extension, name_key
from qke.common.certificates.pem import common_name, name_of, read_authorities
from qke.common.certificates.revocation import Revoked, kept_beside, list_beside
from qke.common.errors import InputError
from qke.common.log import Log

# The last part of a list's time, during which a service warns of its end.
_WARNING_SHARE = 0.1
_OUT_OF_TIME = {"expired": "has expired", "not yet valid": "is not yet valid"}


class _Authorities:
    """The certificates in one file, and the revocation lists beside it."""

    def __init__(self, path: Path) -> None:
        self.certificates = read_authorities(path)
        self.revoked = Revoked(self.certificates)
        self._path, self._list = path, list_beside(path)
        self._version = self._version_on_disk()
        self.revoked.read_kept(path)
        self.revoked.read(path)
        self._error: InputError | None = None
        self._reviewed, self._kept = self.revoked.lists, list[RevocationList]()

    def refresh(self) -> object:
        """Follow the file. The result changes whenever a verdict may have, but for the time."""
        version = self._version_on_disk()
        if version != self._version or self._is_unread():
            self._version, self._error = version, None
            try:
                self.revoked.read(self._path)
            except InputError as error:
                self._error = error
        return self._version, self._is_unread()

    def fault(self, certificate: x509.Certificate) -> str | None:
        if certificate in self.revoked:
            return "is revoked"
        if self._is_unread():
            return f"cannot be checked, as {self._list} cannot be read"
        if untimely := self.revoked.untimely(certificate):
            return f"cannot be checked, as {self._describe(untimely)}"
        return None

    def above(self, certificate: x509.Certificate) -> list[x509.Certificate]:
        """The rest of a chain. OpenSSL stops at the first authority that it finds in the file."""
        chain = [certificate]
        while not _is_root(last := chain[-1]):
            issuer = name_key(last.issuer)
            named = [
                a for a in self.certificates if name_key(a.subject) == issuer and a not in chain
            ]
            if not named:
                break
            chain.append(max(named, key=lambda authority: _fitness(authority, last)))
        return chain[1:]

    def review(self, log: Log) -> None:
        """Say what the operator should know of the lists, and keep a copy of them."""
        self.refresh()
        subject, lists = str(self._list), self.revoked.lists
        if lists is not self._reviewed and self._version and not self._error:
            news = f"{self._list} now revokes {len(self.revoked.entries)} certificate(s)"
            log.problem(subject, news, event="notice")
        self._reviewed = lists
        if self._is_unread():
            log.problem(subject, f"{self._error}; until then its authorities' holders are refused")
        elif self._error:
            log.problem(subject, f"{self._error}; the last good list still holds")
        elif lists and not self._version:
            log.problem(subject, f"{self._list} is gone; the last good list still holds")
        for each in filter(self._needs_renewal, lists):
            log.problem(
                f"{subject} {each.issuer} {each.scope} {each.start}",
                f"{self._describe(each)}; without a current list, its holders are refused",
            )
        if lists and lists is not self._kept:
            self._name_gaps(log)
            self._keep(log)

    def _name_gaps(self, log: Log) -> None:
        subjects = {name_key(each.subject) for each in self.certificates}
        for each in self.certificates:
            if name_key(each.issuer) not in subjects:
                log.problem(
                    f"{self._path} {each.serial_number}",
                    f"{self._path} lacks {name_of(each.issuer)}, so {name_of(each.subject)} stays "
                    "trusted even if it or an authority above it is revoked",
                    event="notice",
                )

    def _keep(self, log: Log) -> None:
        path, content = kept_beside(self._path), self.revoked.as_pem()
        try:
            if not path.exists() or path.read_bytes() != content:
                replace_file(path, content, 0o644)
            self._kept = self.revoked.lists
        except OSError as error:
            log.problem(
                str(path),
                f"cannot write {path} ({error.strerror}), so a restart would not notice "
                f"the loss of {self._list.name}",
            )

    def _needs_renewal(self, crl: RevocationList) -> bool:
        is_ending = crl.end and crl.end - datetime.now(UTC) < (crl.end - crl.start) * _WARNING_SHARE
        return crl.is_full and bool(is_ending or crl.is_early())

    def _describe(self, crl: RevocationList) -> str:
        name = f"the list of {name_of(crl.crl.issuer)} for {self._list}"
        if crl.is_early():
            return f"{name} is dated {crl.start:%Y-%m-%d}, so a clock is wrong"
        return (
            f"{name} {'ran' if crl.has_run_out() else 'runs'} out on {crl.end:%Y-%m-%d %H:%M} UTC"
        )

    def _is_unread(self) -> bool:
        """The file has news that the system would not hand over, as when no descriptor is free."""
        return self._error is not None and isinstance(self._error.__context__, OSError)

    def _version_on_disk(self) -> tuple[int | None, ...]:
        try:
            status = self._list.stat()
        except FileNotFoundError:
            return ()
        except OSError as error:
            return (error.errno,)
        return status.st_ino, status.st_size, status.st_ctime_ns


class Chain:
    """A holder's certificate, and the authorities above it."""

    def __init__(
        self, holder: Holder, certificates: list[x509.Certificate], files: list[_Authorities]
    ) -> None:
        self.holder = holder
        self._certificates, self._files = certificates, files
        self._verdict: tuple[object, str | None] = None, None

    def fault(self) -> str | None:
        """Why it is refused now, as in "is revoked". It is cheap enough for every request."""
        moment = int(time.time()), [file.refresh() for file in self._files]
        if moment != self._verdict[0]:
            self._verdict = moment, self._judge()
        return self._verdict[1]

    def _judge(self) -> str | None:
        for depth, certificate in enumerate(self._certificates):
            faults = (file.fault(certificate) for file in self._files)
            if fault := _OUT_OF_TIME.get(validity(certificate)) or next(filter(None, faults), None):
                return f"is under {name_of(certificate.subject)}, which {fault}" if depth else fault
        return None


class Trust:
    """The link's authority gives roles. A site's, if there is one, only names applications."""

    def __init__(self, ca: Path, site_ca: Path | None = None) -> None:
        self._link = _Authorities(ca)
        self._site = _Authorities(site_ca) if site_ca else None
        self._all = [self._link, *filter(None, [self._site])]
        self._anchors = [each for file in self._all for each in file.certificates]

    def anchors(self) -> bytes:
        """In DER, for OpenSSL."""
        return b"".join(each.public_bytes(serialization.Encoding.DER) for each in self._anchors)

    def issuers(self) -> list[x509.Name]:
        """The names under which a caller should look for a certificate to send."""
        names = (each.issuer if _is_holders(each) else each.subject for each in self._anchors)
        return list(dict.fromkeys(names))

    def chain(self, verified: Sequence[x509.Certificate]) -> Chain:
        """Of the certificates that OpenSSL has verified, the holder's first."""
        first, last = verified[0], verified[-1]
        if self._site and not any(is_issued_by(first, ca) for ca in self._link.certificates):
            holder = Holder("", "app", common_name(first.subject))
        else:
            holder = Holder.of(first)
        # A site has no say over the link's certificates, even under the name of its authority.
        if not self._site or (
            last in self._link.certificates and last not in self._site.certificates
        ):
            return Chain(holder, [*verified, *self._link.above(last)], [self._link])
        return Chain(holder, [*verified, *self._site.above(last)], self._all)

    def has_revoked(self, certificate: x509.Certificate) -> bool:
        """Whether the link's authority has revoked this very certificate."""
        self._link.refresh()
        return certificate in self._link.revoked

    def review(self, log: Log) -> None:
        for file in self._all:
            file.review(log)


def _is_root(certificate: x509.Certificate) -> bool:
    return name_key(certificate.issuer) == name_key(certificate.subject)


def _is_holders(certificate: x509.Certificate) -> bool:
    """A site's file may trust a single device by holding its very certificate."""
    constraints = extension(certificate, x509.BasicConstraints)
    return not (constraints and constraints.ca)


def _fitness(authority: x509.Certificate, issued: x509.Certificate) -> tuple[object, ...]:
    """Ranks certificates of one name, such as an authority's old one and its renewal."""
    return (
        is_issued_by(issued, authority),
        validity(authority) not in _OUT_OF_TIME,
        _is_root(authority),
        authority.not_valid_before_utc,
    )
