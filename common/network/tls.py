"""Mutual TLS, and the role that a certificate names."""

import ssl
from datetime import UTC, datetime
from typing import Any

from qke.common.errors import InputError
from qke.common.network.certificates import Holder, read_certificate
from qke.common.settings import Credentials


def own_holder(credentials: Credentials, role: str) -> Holder:
    """Catch at the start what would otherwise be a handshake that fails for ever."""
    certificate = read_certificate(credentials.certificate)
    holder = Holder.of(certificate)
    if holder.role != role:
        raise InputError(
            f"{credentials.certificate} is for the role {holder.role!r}; use {role}'s certificate"
        )
    if certificate.issuer != read_certificate(credentials.ca).subject:
        raise InputError(
            f"{credentials.certificate} was not issued by {credentials.ca}; use files of one init"
        )
    if certificate.not_valid_after_utc < datetime.now(UTC):
        raise InputError(f"{credentials.certificate} has expired; run `qke cert renew`")
    return holder


def context(
    credentials: Credentials, server: bool, oldest: ssl.TLSVersion = ssl.TLSVersion.TLSv1_3
) -> ssl.SSLContext:
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if server else ssl.PROTOCOL_TLS_CLIENT)
    tls.minimum_version = oldest
    tls.verify_mode = ssl.CERT_REQUIRED
    tls.verify_flags |= ssl.VERIFY_X509_STRICT
    for path in (credentials.ca, credentials.certificate):
        read_certificate(path)
    try:
        tls.load_verify_locations(credentials.ca)
        tls.load_cert_chain(credentials.certificate, credentials.private_key, password="")
    except OSError:
        raise InputError(
            f"{credentials.private_key} is missing, unreadable, or not the key of "
            f"{credentials.certificate}; use the pair that qke issued"
        ) from None
    return tls


def peer_of(verified: Any) -> tuple[str, str]:
    """The role and the name in a transport's `peercert`."""
    subject = dict(pair for part in (verified or {}).get("subject", ()) for pair in part)
    return subject.get("organizationalUnitName", ""), subject.get("commonName", "")
