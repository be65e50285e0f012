"""Mutual TLS: a service's own certificate, and the holder of the one at the other end."""

import asyncio
import ssl
from datetime import UTC, datetime
from pathlib import Path
from typing import NoReturn

from cryptography import x509

from qke.common.certificates.authority import Holder, read_certificate, validity
from qke.common.certificates.trust import Trust
from qke.common.errors import InputError
from qke.common.log import Log
from qke.common.settings import Credentials
from qke.common.transport import authority_names
from qke.common.transport.handshake import Context, Endpoint

_WATCH_SECONDS = 1.0
_NOBODY = Holder("", "", "")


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
    if fault := _fault(credentials.certificate, certificate, Trust(credentials.ca)):
        raise InputError(fault)
    return holder


async def watch_own(credentials: Credentials, log: Log, site_ca: Path | None = None) -> NoReturn:
    """Say when the service's certificate or a revocation list has ended, and warn before."""
    path = credentials.certificate
    certificate, trust = read_certificate(path), Trust(credentials.ca, site_ca)
    end = certificate.not_valid_after_utc
    while True:
        trust.review(log)
        if fault := _fault(path, certificate, trust):
            log.problem("certificate", fault)
        elif validity(certificate) == "expires soon":
            log.problem(
                "certificate",
                f"{path} expires on {end:%Y-%m-%d}, in {(end - datetime.now(UTC)).days} day(s); "
                "run `qke cert renew`, and restart this service",
            )
        await asyncio.sleep(_WATCH_SECONDS)


def context(
    credentials: Credentials,
    server: bool,
    oldest: ssl.TLSVersion = ssl.TLSVersion.TLSv1_3,
    log: Log | None = None,
    site_ca: Path | None = None,
) -> ssl.SSLContext:
    """For asyncio. Whatever `site_ca` has issued is an application, and nothing more."""
    for path in (credentials.ca, credentials.certificate):
        read_certificate(path)
    tls = Context.create(Trust(credentials.ca, site_ca), server, log)
    tls.minimum_version = oldest
    tls.verify_mode = ssl.CERT_REQUIRED
    # Sites' certificates often lack the strict checks' extensions, or come from an intermediate.
    tls.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN if site_ca else ssl.VERIFY_X509_STRICT
    tls.load_verify_locations(cadata=tls.trust.anchors())
    if server and not authority_names.announce(tls, tls.trust.issuers()) and log and site_ca:
        news = "handshakes name no authorities here, so give each caller a single identity"
        log.problem("authority names", news, event="notice")
    try:
        tls.load_cert_chain(credentials.certificate, credentials.private_key, password="")
    except OSError:
        raise InputError(
            f"{credentials.private_key} is missing, unreadable, or not the key of "
            f"{credentials.certificate}; use the pair that qke issued"
        ) from None
    return tls


def peer_of(transport: asyncio.BaseTransport | None) -> Holder:
    """Nobody, from the moment that the certificate at the other end is revoked or expires."""
    endpoint = transport.get_extra_info("ssl_object") if transport else None
    if not isinstance(endpoint, Endpoint):
        return _NOBODY
    holder = endpoint.chain.holder
    if not (fault := endpoint.chain.fault()):
        return holder
    assert isinstance(transport, asyncio.WriteTransport)
    if not transport.is_closing() and (log := endpoint.owner.log):
        log.event(
            "problem", f"dropped a connection: the certificate of {holder.name[:64]!r} {fault}"
        )
    transport.abort()
    return _NOBODY


def watch(transport: asyncio.WriteTransport) -> None:
    """Drop this connection then even if it is idle."""
    loop = asyncio.get_running_loop()

    def check() -> None:
        if not transport.is_closing() and peer_of(transport) is not _NOBODY:
            loop.call_later(_WATCH_SECONDS, check)

    loop.call_later(_WATCH_SECONDS, check)


def _fault(path: Path, certificate: x509.Certificate, trust: Trust) -> str | None:
    clock = f"this host's clock, which says {datetime.now(UTC):%Y-%m-%d}"
    if trust.has_revoked(certificate):
        return f"{path} is revoked; make a new key and certificate with `qke cert issue`"
    if validity(certificate) == "expired":
        end = f"{certificate.not_valid_after_utc:%Y-%m-%d}"
        return f"{path} has expired, on {end}; run `qke cert renew`, or correct {clock}"
    if validity(certificate) == "not yet valid":
        start = f"{certificate.not_valid_before_utc:%Y-%m-%d %H:%M} UTC"
        return f"{path} is not yet valid, until {start}; correct {clock}, or the authority's"
    return None
