"""TLS handshakes that check revocation, and whose failure both ends can name.

asyncio drops a failed handshake in silence, and without sending the alert that says why.
"""

import inspect
import ssl
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import UTC, datetime
from typing import Any

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm

from qke.common.certificates.trust import Chain, Trust
from qke.common.errors import PeerError
from qke.common.log import Log
from qke.common.settings import Address

_LINES_A_MINUTE = 5
_CHAINS_KEPT = 10_000
_AGAIN = (ssl.SSLWantReadError, ssl.SSLWantWriteError)
_EXPIRED = "it has expired, unless the clock here is wrong: it says {today}"
_EARLY = "it is not yet valid, so a clock is wrong: the one here says {today}"
_STRANGER = "it is from another link's `qke init`, or an authority that is not trusted here"
# By OpenSSL's X509_V_ERR codes.
_FAULTS = {9: _EARLY, 10: _EXPIRED} | dict.fromkeys((2, 7, 18, 19, 20, 21), _STRANGER)
_CAUSES = {
    "ALERT_CERTIFICATE_EXPIRED": "it says that our certificate has expired; "
    "run `qke cert renew`, or correct its clock",
    # TLS has no alert of its own for a certificate from the future.
    "ALERT_BAD_CERTIFICATE": "it refuses our certificate, which is not yet valid by its clock "
    "or does not name the host that was dialled",
    "ALERT_CERTIFICATE_REVOKED": "it says that our certificate is revoked",
    "ALERT_UNKNOWN_CA": "it does not trust our certificate's authority; "
    "use the files of one `qke init`",
    "PEER_DID_NOT_RETURN_A_CERTIFICATE": "it sent no certificate",
    "UNSUPPORTED_PROTOCOL": "its version of TLS is too old",
    "NO_SHARED_CIPHER": "it offers no cipher that goes with an ECDSA certificate",
    "HTTP_REQUEST": "it speaks plain HTTP; use https://",
    "WRONG_VERSION_NUMBER": "it does not speak TLS; check the port",
}
_failures: ContextVar[list[ssl.SSLError] | None] = ContextVar("failures", default=None)


class _Refusal(ssl.SSLError):
    """Of a certificate that OpenSSL has passed."""


class Context(ssl.SSLContext):
    trust: Trust
    log: Log | None
    # For each cause: when its minute began, and the refusals since.
    _refusals: dict[str, tuple[float, int]]
    # By the holder's certificate, which is all that a resumed session recalls.
    _chains: dict[bytes, Chain]

    @classmethod
    def create(cls, trust: Trust, server: bool, log: Log | None) -> "Context":
        context = cls(ssl.PROTOCOL_TLS_SERVER if server else ssl.PROTOCOL_TLS_CLIENT)
        context.trust, context.log, context._refusals, context._chains = trust, log, {}, {}
        context.sslobject_class = Endpoint if server else _Client
        return context

    def wrap_bio(self, incoming: Any, outgoing: Any, *more: Any, **options: Any) -> ssl.SSLObject:
        endpoint = super().wrap_bio(incoming, outgoing, *more, **options)
        assert isinstance(endpoint, Endpoint)
        endpoint.owner, endpoint.outgoing, endpoint.failures = self, outgoing, _failures.get()
        return endpoint

    def chain_of(self, certificate: bytes, verified: list[x509.Certificate]) -> Chain | None:
        """`verified` is empty if the session is resumed."""
        chain = self._chains.pop(certificate, None)
        if chain := self.trust.chain(verified) if verified else chain:
            self._chains[certificate] = chain
        if len(self._chains) > _CHAINS_KEPT:
            del self._chains[next(iter(self._chains))]
        return chain

    def log_refusal(self, cause: str, caller: Address | None) -> None:
        """Each cause has its own allowance, so that a flood of one hides no other."""
        now, unsaid = time.monotonic(), 0
        since, count = self._refusals.get(cause, (now, 0))
        if now - since >= 60:
            since, count, unsaid = now, 0, count - _LINES_A_MINUTE
        self._refusals[cause] = since, count + 1
        if self.log and count < _LINES_A_MINUTE:
            more = f" ({unsaid:,} more like it were not logged)" if unsaid > 0 else ""
            place = f"; it called from {caller}" if caller else ""
            message = f"a caller's handshake failed: {cause}{place}{more}"
            self.log.event("problem", message, address=str(caller) if caller else None)


class Endpoint(ssl.SSLObject):
    """Our end of a connection. `chain` is the other end's."""

    owner: Context
    outgoing: ssl.MemoryBIO
    failures: list[ssl.SSLError] | None
    chain: Chain
    _failure: ssl.SSLError | None = None

    def do_handshake(self) -> None:
        if self._failure:
            raise self._failure
        try:
            super().do_handshake()
            self._check_certificate()
        except _AGAIN:
            raise
        except ssl.SSLError as error:
            self._failure = error
            if self.server_side:
                self.owner.log_refusal(_cause(error), _caller())
            elif self.failures is None:
                raise
            else:
                self.failures.append(error)
            if self.outgoing.pending and not isinstance(error, _Refusal):
                # This makes asyncio send the alert, on which the other end hangs up.
                raise ssl.SSLWantReadError from None
            raise

    def _check_certificate(self) -> None:
        # The public form of this call came with Python 3.13.
        verified = self._sslobj.get_verified_chain() or ()  # type: ignore[attr-defined]
        try:
            certificates = [
                x509.load_pem_x509_certificate(each.public_bytes().encode()) for each in verified
            ]
            chain = self.owner.chain_of(self.getpeercert(True) or b"", certificates)
            fault = chain.fault() if chain else None
        except (ValueError, UnsupportedAlgorithm, x509.InvalidVersion, x509.DuplicateExtension):
            raise _Refusal("it is malformed") from None
        if chain is None:
            raise _Refusal("its session is too old to resume")
        if fault:
            raise _Refusal(f"that of {chain.holder.name[:64]!r} {fault}")
        self.chain = chain


class _Client(Endpoint):
    def read(self, len: int = 1024, buffer: Any = None) -> bytes:
        # In TLS 1.3 a client hears what the server thinks of it only after the handshake.
        try:
            return super().read(len, buffer)
        except ssl.SSLError as error:
            if self.failures is not None and "ALERT" in (getattr(error, "reason", None) or ""):
                self.failures.append(error)
            raise


@contextmanager
def explained() -> Iterator[None]:
    """Dial inside this. If TLS fails, a PeerError with the cause replaces whatever is raised."""
    failures: list[ssl.SSLError] = []
    token = _failures.set(failures)
    try:
        yield
    except Exception:
        if failures:
            raise PeerError(_cause(failures[0])) from None
        raise
    finally:
        _failures.reset(token)


def _caller() -> Address | None:
    """asyncio tells a handshake nothing of its socket, so ask the protocol that is driving it."""
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__") != "asyncio.sslproto":
        frame = frame.f_back
    transport = getattr(frame.f_locals.get("self"), "_transport", None) if frame else None
    peer = transport.get_extra_info("peername") if transport else None
    return Address(*peer[:2]) if peer else None


def _cause(error: ssl.SSLError) -> str:
    if isinstance(error, _Refusal):
        return f"its certificate is refused ({error.args[0]})"
    if isinstance(error, ssl.SSLCertVerificationError):
        fault = _FAULTS.get(error.verify_code, "").format(today=_today())
        return f"its certificate is refused ({fault or error.verify_message.rstrip('.')})"
    reason = getattr(error, "reason", None) or "no reason given"
    known = (cause for ending, cause in _CAUSES.items() if reason.endswith(ending))
    return next(known, f"TLS failed ({reason.lower().replace('_', ' ')})")


def _today() -> str:
    return f"{datetime.now(UTC):%Y-%m-%d}"
