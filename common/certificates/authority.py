"""A link's private certificate authority.

A certificate's organisation names the link, its unit the role, and its common name the holder.
"""

import contextlib
import ipaddress
import os
import re
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Literal

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.types import CertificatePublicKeyTypes
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from qke.common.errors import InputError

Validity = Literal["valid", "expires soon", "expired", "not yet valid"]

SERVICES = ("alice", "bob", "channel")
LOOPBACK = ("localhost", "127.0.0.1", "::1")
# Names that no application may have.
RESERVED = (*SERVICES, "operator", "ca")
DEFAULT_DAYS = 825
WARNING_DAYS = 30
_AUTHORITY_DAYS = 7300
_FIELDS = (NameOID.ORGANIZATION_NAME, NameOID.ORGANIZATIONAL_UNIT_NAME, NameOID.COMMON_NAME)
# A last label of digits alone is a mistyped IP address.
_DNS_NAME = re.compile(r"(?=.{1,253}$)(\w[\w-]{0,62}\.)*(?!\d+$)\w[\w-]{0,62}", re.ASCII)


@dataclass(frozen=True)
class Holder:
    link: str
    role: str
    name: str
    hosts: tuple[str, ...] = ()

    @classmethod
    def of(cls, certificate: x509.Certificate) -> "Holder":
        found = [certificate.subject.get_attributes_for_oid(field) for field in _FIELDS]
        link, role, name = (str(values[0].value) if values else "" for values in found)
        hosts = [
            str(host.value)
            for extension in certificate.extensions
            if isinstance(extension.value, x509.SubjectAlternativeName)
            for host in extension.value
        ]
        return cls(link, role, name, tuple(hosts))

    def subject(self) -> x509.Name:
        values = (self.link, self.role, self.name)
        return x509.Name(x509.NameAttribute(*pair) for pair in zip(_FIELDS, values, strict=True))


@dataclass(frozen=True)
class Authority:
    certificate: x509.Certificate
    key: ec.EllipticCurvePrivateKey

    @classmethod
    def create(cls, link: str) -> "Authority":
        key, name = _new_key(), Holder(link, "ca", f"qke link {link}").subject()
        builder = _builder(name, name, key.public_key(), _AUTHORITY_DAYS, is_authority=True)
        return cls(builder.sign(key, hashes.SHA256()), key)

    @classmethod
    def load(cls, folder: Path) -> "Authority":
        certificate, path = read_certificate(folder / "ca.crt"), folder / "ca.key"
        try:
            key = serialization.load_pem_private_key(path.read_bytes(), password=None)
        except (OSError, ValueError, TypeError):
            key = None
        if not isinstance(key, ec.EllipticCurvePrivateKey):
            raise InputError(f"cannot read the authority's key {path}; run this where it is kept")
        if key.public_key() != certificate.public_key():
            raise InputError(f"{path} is not the key of {folder / 'ca.crt'}; use files of one init")
        return cls(certificate, key)

    @property
    def link(self) -> str:
        return Holder.of(self.certificate).link

    def save(self, folder: Path, with_key: bool = False) -> None:
        _write_pair(folder / "ca", self.certificate, self.key if with_key else None)

    def issue(
        self, stem: Path, role: str, name: str, hosts: Sequence[str] = (), days: int = DEFAULT_DAYS
    ) -> None:
        """Write `stem`.crt and `stem`.key."""
        key, holder = _new_key(), Holder(self.link, role, name, tuple(hosts))
        _write_pair(stem, self.sign(holder, key.public_key(), days), key)

    def renewed(self, path: Path, more_hosts: Sequence[str], days: int) -> x509.Certificate:
        """A successor with the same holder and key, so that only a public file has to travel."""
        old = read_certificate(path)
        if not is_issued_by(old, self.certificate):
            raise InputError(
                f"{path} was not issued by this link's authority; move it out of the folder"
            )
        holder = Holder.of(old)
        holder = replace(holder, hosts=(*holder.hosts, *more_hosts))
        return self.sign(holder, old.public_key(), days)

    def sign(self, holder: Holder, key: CertificatePublicKeyTypes, days: int) -> x509.Certificate:
        end = self.certificate.not_valid_after_utc
        if datetime.now(UTC) + timedelta(days=days) > end:
            raise InputError(
                f"a certificate cannot outlast the link's authority, which ends on {end:%Y-%m-%d}; "
                "lower --days, or make a new link with `qke init`"
            )
        uses = [ExtendedKeyUsageOID.CLIENT_AUTH]
        builder = _builder(
            holder.subject(), self.certificate.subject, key, days, is_authority=False
        )
        if holder.hosts:
            uses.append(ExtendedKeyUsageOID.SERVER_AUTH)
            names = x509.SubjectAlternativeName(dict.fromkeys(map(host_name, holder.hosts)))
            builder = builder.add_extension(names, critical=False)
        issuer = x509.AuthorityKeyIdentifier.from_issuer_public_key(self.key.public_key())
        builder = builder.add_extension(issuer, critical=False)
        builder = builder.add_extension(x509.ExtendedKeyUsage(uses), critical=False)
        return builder.sign(self.key, hashes.SHA256())


def read_certificate(path: Path) -> x509.Certificate:
    try:
        return x509.load_pem_x509_certificate(path.read_bytes())
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the path") from None
    except ValueError:
        raise InputError(f"{path} is not a PEM certificate; use one from `qke init`") from None


def is_issued_by(certificate: x509.Certificate, authority: x509.Certificate) -> bool:
    """By its signature: anyone can copy an authority's name."""
    try:
        certificate.verify_directly_issued_by(authority)
    except (ValueError, TypeError, InvalidSignature, UnsupportedAlgorithm):
        return False
    return True


def validity(certificate: x509.Certificate) -> Validity:
    now = datetime.now(UTC)
    if now < certificate.not_valid_before_utc:
        return "not yet valid"
    if now > certificate.not_valid_after_utc:
        return "expired"
    is_near = now + timedelta(days=WARNING_DAYS) > certificate.not_valid_after_utc
    return "expires soon" if is_near else "valid"


def node_name(site: str) -> str:
    """The common name in the certificate of a site's node."""
    return f"{site}-node"


def file_stem(name: str) -> str:
    """curl, scp, tar and Windows all give `:` a meaning, so it is written as in a URL."""
    return name.replace(":", "%3A").replace("@", "%40")


def write_certificate(path: Path, certificate: x509.Certificate) -> None:
    write_private(path, certificate.public_bytes(serialization.Encoding.PEM))


def host_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        if _DNS_NAME.fullmatch(host):
            return x509.DNSName(host.lower())
    raise InputError(f"{host!r} is not a host name or an IP address; leave out any port")


def write_private(path: Path, content: bytes) -> None:
    replace_file(path, content, 0o600)


def replace_file(path: Path, content: bytes, mode: int) -> None:
    """Whole or not at all, and never with a wider mode."""
    # A draft of its own, since a service and `qke cert` may replace one file at once.
    descriptor, draft = tempfile.mkstemp(".new", f".{path.name}.", path.parent)
    try:
        with os.fdopen(descriptor, "wb") as file:
            os.fchmod(descriptor, mode)
            # What root renews must stay readable by the service that owns it.
            with contextlib.suppress(FileNotFoundError, PermissionError):
                earlier = path.stat()
                os.fchown(descriptor, earlier.st_uid, earlier.st_gid)
            file.write(content)
            file.flush()
            os.fsync(descriptor)
        Path(draft).replace(path)
    finally:
        Path(draft).unlink(missing_ok=True)


def _new_key() -> ec.EllipticCurvePrivateKey:
    return ec.generate_private_key(ec.SECP256R1())


def _builder(
    subject: x509.Name,
    issuer: x509.Name,
    key: CertificatePublicKeyTypes,
    days: int,
    is_authority: bool,
) -> x509.CertificateBuilder:
    usage = x509.KeyUsage(
        digital_signature=not is_authority,
        key_cert_sign=is_authority,
        crl_sign=is_authority,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )
    now = datetime.now(UTC)
    # It starts a day early, for a host whose clock is behind.
    start, end = now - timedelta(days=1), now + timedelta(days=days)
    if days <= DEFAULT_DAYS:
        # Apple refuses a server's certificate that spans more, counting both ends.
        end = min(end, start + timedelta(days=DEFAULT_DAYS, seconds=-1))
    return (
        x509.CertificateBuilder()
        .subject_name(subject)
        .issuer_name(issuer)
        .public_key(key)
        .serial_number(x509.random_serial_number())
        .not_valid_before(start)
        .not_valid_after(end)
        .add_extension(x509.BasicConstraints(is_authority, 0 if is_authority else None), True)
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key), False)
    )


def _write_pair(
    stem: Path, certificate: x509.Certificate, key: ec.EllipticCurvePrivateKey | None
) -> None:
    if key:
        plain = key.private_bytes(
            serialization.Encoding.PEM,
            serialization.PrivateFormat.PKCS8,
            serialization.NoEncryption(),
        )
        write_private(Path(f"{stem}.key"), plain)
    write_certificate(Path(f"{stem}.crt"), certificate)
