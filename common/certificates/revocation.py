"""Certificate revocation lists (RFC 5280): writing the link's, and following any authority's."""

import re
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric.types import CertificatePublicKeyTypes
from cryptography.x509.oid import ExtensionOID

from qke.common.certificates.authority import Authority
from qke.common.certificates.pem import read_pem_or_der
from qke.common.errors import InputError
from qke.common.files.text import file_error

_LIMIT_BYTES = 1 << 24
_PEM_LIST = re.compile(rb"-----BEGIN X509 CRL-----.*?-----END X509 CRL-----", re.DOTALL)
# Renewal keeps the private key, so a leaked key may have certificates that nobody recorded. Each
# entry therefore names its key too, in an extension that other verifiers ignore.
_KEY = ExtensionOID.SUBJECT_KEY_IDENTIFIER


def list_beside(authority: Path) -> Path:
    return authority.with_suffix(".crl")


class Revoked:
    """All that these authorities' lists have said. It only grows, so an old list undoes nothing."""

    def __init__(self, authorities: Sequence[x509.Certificate]) -> None:
        self.entries: dict[tuple[x509.Name, int], x509.RevokedCertificate] = {}
        self._authorities = authorities
        self._keys: set[x509.UnrecognizedExtension] = set()

    def __contains__(self, certificate: x509.Certificate) -> bool:
        if (certificate.issuer, certificate.serial_number) in self.entries:
            return True
        return bool(self._keys) and self.has_key(certificate.public_key())

    def has_key(self, key: CertificatePublicKeyTypes) -> bool:
        return _key_extension(key) in self._keys

    def read(self, path: Path) -> None:
        """Take in a file of lists, in PEM or DER. Where there is none, nothing is revoked."""
        if not path.exists():
            return
        remedy = "copy the authority's list here again"
        data = read_pem_or_der(path, _LIMIT_BYTES)
        try:
            lists = [x509.load_pem_x509_crl(block) for block in _PEM_LIST.findall(data)]
            for crl in lists or [x509.load_der_x509_crl(data)]:
                if not self._is_signed(crl):
                    raise file_error(path, f"no authority beside it has signed it; {remedy}")
                self._add(crl.issuer, crl)
        except InputError:
            raise
        except (ValueError, TypeError, UnsupportedAlgorithm, x509.InvalidVersion):
            raise file_error(path, f"this is not a whole revocation list; {remedy}") from None

    def revoke(self, certificate: x509.Certificate) -> None:
        if (certificate.issuer, certificate.serial_number) not in self.entries:
            entry = (
                x509.RevokedCertificateBuilder()
                .serial_number(certificate.serial_number)
                .revocation_date(datetime.now(UTC))
                .add_extension(_key_extension(certificate.public_key()), critical=False)
            )
            self._add(certificate.issuer, [entry.build()])

    def signed_by(self, authority: Authority) -> bytes:
        """As PEM. It is as valid as the authority is, which can therefore stay offline."""
        issuer = authority.certificate
        key = x509.AuthorityKeyIdentifier.from_issuer_public_key(authority.key.public_key())
        builder = (
            x509.CertificateRevocationListBuilder()
            .issuer_name(issuer.subject)
            .last_update(datetime.now(UTC))
            .next_update(issuer.not_valid_after_utc)
            .add_extension(key, critical=False)
            .add_extension(x509.CRLNumber(len(self.entries)), critical=False)
        )
        for entry in self.entries.values():
            builder = builder.add_revoked_certificate(entry)
        return builder.sign(authority.key, hashes.SHA256()).public_bytes(serialization.Encoding.PEM)

    def _is_signed(self, crl: x509.CertificateRevocationList) -> bool:
        return any(
            crl.issuer == each.subject and crl.is_signature_valid(each.public_key())  # type: ignore[arg-type]
            for each in self._authorities
        )

    def _add(self, issuer: x509.Name, entries: Iterable[x509.RevokedCertificate]) -> None:
        for entry in entries:
            self.entries[issuer, entry.serial_number] = entry
            self._keys.update(each.value for each in entry.extensions if each.oid == _KEY)


def _key_extension(key: CertificatePublicKeyTypes) -> x509.UnrecognizedExtension:
    identifier = x509.SubjectKeyIdentifier.from_public_key(key)
    return x509.UnrecognizedExtension(_KEY, identifier.public_bytes())
