"""Reading certificate revocation lists (RFC 5280, section 5), and which one replaces which."""

import re
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any, TypeVar

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa
from cryptography.x509.oid import CRLEntryExtensionOID, ExtensionOID

from qke.common.certificates.pem import name_of, read_pem_or_der
from qke.common.files.text import file_error

Extension = TypeVar("Extension", bound=x509.ExtensionType)
NameKey = tuple[frozenset[tuple[x509.ObjectIdentifier, object]], ...]

# How far behind the authority's clock a host's may be.
CLOCK_SLACK = timedelta(days=1)
# Renewal keeps the private key, so a leaked key may have certificates that nobody recorded. Each
# entry of ours therefore names its key too, in an extension that other verifiers ignore.
KEY = ExtensionOID.SUBJECT_KEY_IDENTIFIER
_LIMIT_BYTES = 1 << 24
_BEGIN = b"-----BEGIN X509 CRL-----"
_PEM_LIST = re.compile(rb"%s[^-]*-----END X509 CRL-----" % _BEGIN)
_UNDERSTOOD = (
    ExtensionOID.AUTHORITY_KEY_IDENTIFIER,
    ExtensionOID.CRL_NUMBER,
    ExtensionOID.DELTA_CRL_INDICATOR,
    ExtensionOID.ISSUING_DISTRIBUTION_POINT,
    CRLEntryExtensionOID.CRL_REASON,
)
_FULL = -1


class RevocationList:
    """One list, whose signature has been checked."""

    def __init__(self, crl: x509.CertificateRevocationList) -> None:
        self.crl, self.issuer = crl, name_key(crl.issuer)
        self.start, self.end = crl.last_update_utc, crl.next_update_utc
        number = extension(crl, x509.CRLNumber)
        self.number = number.crl_number if number else 0
        # A delta holds only the changes since the list of this number.
        delta = extension(crl, x509.DeltaCRLIndicator)
        self._base = delta.crl_number if delta else _FULL
        # An authority may split its certificates among several lists.
        self.scope = extension(crl, x509.IssuingDistributionPoint)
        self.entries: dict[int, x509.RevokedCertificate] = {}
        self.lifted: set[int] = set()
        self.keys: dict[int, x509.ExtensionType] = {}
        _check_understood(crl.extensions)
        for entry in crl:
            _check_understood(entry.extensions)
            reason = extension(entry, x509.CRLReason)
            if reason and reason.reason == x509.ReasonFlags.remove_from_crl:
                self.lifted.add(entry.serial_number)
                continue
            self.entries[entry.serial_number] = entry
            for each in entry.extensions:
                if each.oid == KEY:
                    self.keys[entry.serial_number] = each.value

    @property
    def is_full(self) -> bool:
        return self._base == _FULL

    def is_early(self) -> bool:
        return self.start > datetime.now(UTC) + CLOCK_SLACK

    def has_run_out(self) -> bool:
        return self.end is not None and self.end < datetime.now(UTC)

    def follows(self, other: "RevocationList") -> bool:
        """By date and by number, since a wrong clock or a restored authority upsets one of them."""
        return (
            (self.issuer, self.scope) == (other.issuer, other.scope)
            and other.start <= self.start <= datetime.now(UTC)
            and other.number <= self.number
            and (other.start, other.number) != (self.start, self.number)
        )

    def replaces(self, other: "RevocationList") -> bool:
        # qke never takes a revocation back, so a list of ours that lacks one has lost it.
        has_lost_none = other.keys.keys() <= self.keys.keys()
        return self.follows(other) and self._base <= other._base and has_lost_none

    def covers(self, certificate: x509.Certificate) -> bool:
        """Whether this is a list on which the certificate would stand."""
        if self.issuer != name_key(certificate.issuer):
            return False
        if not self.scope:
            return True
        constraints = extension(certificate, x509.BasicConstraints)
        is_authority = constraints is not None and constraints.ca
        scope = self.scope
        if scope.only_contains_user_certs if is_authority else scope.only_contains_ca_certs:
            return False
        points: Iterable[Any] = extension(certificate, x509.CRLDistributionPoints) or ()
        names = {name for point in points for name in point.full_name or ()}
        return not (names and scope.full_name and names.isdisjoint(scope.full_name))


class _Unusable(Exception):
    pass


def read_lists(
    path: Path, authorities: Sequence[x509.Certificate], remedy: str, skip_foreign: bool = False
) -> list[RevocationList]:
    """All the lists in a file of PEM or DER."""
    data = read_pem_or_der(path, _LIMIT_BYTES)
    try:
        blocks = _PEM_LIST.findall(data)
        # A copy that was cut short may end inside its last list, even in that list's first line.
        if blocks and (len(blocks) < data.count(_BEGIN) or _ends_inside_a_marker(data)):
            raise ValueError
        lists = []
        for crl in list(map(x509.load_pem_x509_crl, blocks)) or [x509.load_der_x509_crl(data)]:
            if _is_from(crl, authorities):
                lists.append(RevocationList(crl))
            elif not skip_foreign:
                raise _Unusable(f"no authority beside it has signed it; {remedy}")
        return lists
    except _Unusable as error:
        raise file_error(path, str(error)) from None
    except (ValueError, TypeError, x509.InvalidVersion, x509.DuplicateExtension):
        raise file_error(path, f"this is not a whole revocation list; {remedy}") from None


def name_key(name: x509.Name) -> NameKey:
    """Names are equal whatever their case and spacing, here as in OpenSSL."""

    def fold(value: str | bytes) -> object:
        return " ".join(value.split()).lower() if isinstance(value, str) else value

    return tuple(frozenset((each.oid, fold(each.value)) for each in part) for part in name.rdns)


def extension(holder: Any, kind: type[Extension]) -> Extension | None:
    """Of a certificate, a list or an entry."""
    return next((each.value for each in holder.extensions if isinstance(each.value, kind)), None)


def _ends_inside_a_marker(data: bytes) -> bool:
    return _BEGIN.startswith(data.split(b"\n")[-2])


def _check_understood(extensions: x509.Extensions) -> None:
    for each in extensions:
        if each.critical and each.oid not in _UNDERSTOOD:
            raise _Unusable(
                f"it has the critical extension {each.oid.dotted_string}, which qke cannot "
                "follow; ask the authority for a plain list of its own certificates"
            )


def _is_from(crl: x509.CertificateRevocationList, authorities: Sequence[x509.Certificate]) -> bool:
    named = (each for each in authorities if name_key(each.subject) == name_key(crl.issuer))
    signers = [each for each in named if _has_signed(each, crl)]
    usages = [extension(each, x509.KeyUsage) for each in signers]
    if signers and all(usage and not usage.crl_sign for usage in usages):
        raise _Unusable(
            f"the certificate of {name_of(crl.issuer)} does not allow it to sign lists (cRLSign); "
            "put one that does beside it"
        )
    return bool(signers)


def _has_signed(authority: x509.Certificate, crl: x509.CertificateRevocationList) -> bool:
    try:
        key: Any = authority.public_key()
        digest = crl.signature_hash_algorithm
        if isinstance(digest, hashes.MD5):
            raise UnsupportedAlgorithm("MD5")
        if not isinstance(digest, hashes.SHA1):
            return crl.is_signature_valid(key)
        # Older authorities still sign with SHA-1, which OpenSSL takes and that method does not.
        if isinstance(key, rsa.RSAPublicKey):
            key.verify(crl.signature, crl.tbs_certlist_bytes, padding.PKCS1v15(), digest)
        elif isinstance(key, ec.EllipticCurvePublicKey):
            key.verify(crl.signature, crl.tbs_certlist_bytes, ec.ECDSA(digest))
        else:
            raise UnsupportedAlgorithm("SHA-1")
    except InvalidSignature:
        return False
    except UnsupportedAlgorithm:
        raise _Unusable(
            f"its signature's algorithm ({crl.signature_algorithm_oid.dotted_string}) is too old "
            "or unknown; have the authority sign it with SHA-256"
        ) from None
    return True
