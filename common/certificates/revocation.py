"""What a set of revocation lists says, and writing the link's own."""

from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric.types import CertificatePublicKeyTypes

from qke.common.certificates.authority import Authority
from qke.common.certificates.lists import (
    CLOCK_SLACK,
    KEY,
    NameKey,
    RevocationList,
    name_key,
    read_lists,
)


def list_beside(authority: Path) -> Path:
    return authority.with_suffix(".crl")


def kept_beside(authority: Path) -> Path:
    """A copy of the lists in force, so that a lost or older file and a restart undo nothing."""
    return authority.with_suffix(".crl.kept")


def is_absent(path: Path) -> bool:
    """For certain. A file that cannot be looked at, or a link to nowhere, may hide a list."""
    try:
        path.lstat()
    except OSError as error:
        return isinstance(error, FileNotFoundError)
    return False


class Revoked:
    """The lists of these authorities. Each holds until a later one replaces it."""

    def __init__(self, authorities: Sequence[x509.Certificate]) -> None:
        self.lists: list[RevocationList] = []
        self.entries: dict[tuple[NameKey, int], x509.RevokedCertificate] = {}
        self._authorities = authorities
        self._keys: set[x509.ExtensionType] = set()

    def __contains__(self, certificate: x509.Certificate) -> bool:
        if _place(certificate) in self.entries:
            return True
        return bool(self._keys) and self.has_key(certificate.public_key())

    def has_key(self, key: CertificatePublicKeyTypes) -> bool:
        return _key_extension(key) in self._keys

    def read(self, authority: Path) -> None:
        """Take in the file of lists beside this one, if there is any."""
        if not is_absent(path := list_beside(authority)):
            self._take(read_lists(path, self._authorities, "copy the authority's list here again"))

    def read_kept(self, authority: Path) -> None:
        if not is_absent(path := kept_beside(authority)):
            remedy = f"delete it, once {list_beside(authority).name} is the authority's latest"
            # An authority may have been taken out of the file since.
            self._take(read_lists(path, self._authorities, remedy, skip_foreign=True))

    def untimely(self, certificate: x509.Certificate) -> RevocationList | None:
        """A list that would name the certificate, but has no current edition."""
        covering = [each for each in self.lists if each.is_full and each.covers(certificate)]
        current = [each.scope for each in covering if not (each.has_run_out() or each.is_early())]
        # A list without a scope speaks for all of the authority's certificates.
        lacking = (each for each in covering if each.scope not in current and None not in current)
        return next(lacking, None)

    def revoke(self, certificate: x509.Certificate) -> None:
        if _place(certificate) not in self.entries:
            key = _key_extension(certificate.public_key())
            self._keys.add(key)
            self.entries[_place(certificate)] = (
                x509.RevokedCertificateBuilder()
                .serial_number(certificate.serial_number)
                .revocation_date(datetime.now(UTC) - CLOCK_SLACK)
                .add_extension(key, critical=False)
                .build()
            )

    def signed_by(self, authority: Authority) -> bytes:
        """As PEM. It is as valid as the authority is, which can therefore stay offline."""
        issuer, now = authority.certificate, datetime.now(UTC)
        key = x509.AuthorityKeyIdentifier.from_issuer_public_key(authority.key.public_key())
        # Early, for a host whose clock is behind, but not before the list that it replaces.
        start = max([now - CLOCK_SLACK, *(each.start for each in self.lists if each.start < now)])
        number = max((each.number for each in self.lists), default=0) + 1
        builder = (
            x509.CertificateRevocationListBuilder()
            .issuer_name(issuer.subject)
            .last_update(start)
            .next_update(issuer.not_valid_after_utc)
            .add_extension(key, critical=False)
            .add_extension(x509.CRLNumber(number), critical=False)
        )
        for entry in self.entries.values():
            builder = builder.add_revoked_certificate(entry)
        return builder.sign(authority.key, hashes.SHA256()).public_bytes(serialization.Encoding.PEM)

    def as_pem(self) -> bytes:
        return b"".join(each.crl.public_bytes(serialization.Encoding.PEM) for each in self.lists)

    def _take(self, more: Iterable[RevocationList]) -> None:
        known = {each.crl.tbs_certlist_bytes: each for each in (*self.lists, *more)}.values()
        self.lists = [each for each in known if not any(other.replaces(each) for other in known)]
        self.entries, self._keys = {}, set()
        for each in self.lists:
            lifted = set().union(*(other.lifted for other in self.lists if other.follows(each)))
            standing = (serial for serial in each.entries if serial not in lifted)
            self.entries |= {(each.issuer, serial): each.entries[serial] for serial in standing}
            self._keys.update(each.keys.values())


def _place(certificate: x509.Certificate) -> tuple[NameKey, int]:
    return name_key(certificate.issuer), certificate.serial_number


def _key_extension(key: CertificatePublicKeyTypes) -> x509.UnrecognizedExtension:
    identifier = x509.SubjectKeyIdentifier.from_public_key(key)
    return x509.UnrecognizedExtension(KEY, identifier.public_bytes())
