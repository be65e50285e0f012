"""A site's authorities, devices and lists, made in memory, and handshakes without sockets."""

import ssl
from contextlib import suppress
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

NOW = datetime.now(UTC)
REASONS = {
    "revoked": x509.ReasonFlags.key_compromise,
    "held": x509.ReasonFlags.certificate_hold,
    "lifted": x509.ReasonFlags.remove_from_crl,
}


def named(name):
    return x509.Name.from_rfc4514_string(f"CN={name}")


def pem(*objects):
    return b"".join(
        getattr(each, "certificate", each).public_bytes(Encoding.PEM) for each in objects
    )


def point(name):
    address = x509.UniformResourceIdentifier(f"http://site.invalid/{name}")
    return x509.DistributionPoint([address], None, None, None)


def scope(name=None, users=False, authorities=False):
    names = point(name).full_name if name else None
    return x509.IssuingDistributionPoint(names, None, users, authorities, None, False, False)


class Member:
    """An authority or a device. It is valid between these days from now."""

    def __init__(self, name, issuer=None, ca=False, days=(-50, 90), key=None, spell=str, more=()):
        self.name, self.key = name, key or ec.generate_private_key(ec.SECP256R1())
        issuer, now = issuer or self, datetime.now(UTC)
        builder = x509.CertificateBuilder(
            named(spell(issuer.name)),
            named(name),
            self.key.public_key(),
            x509.random_serial_number(),
            *(now + timedelta(day) for day in days),
        ).add_extension(x509.BasicConstraints(ca or issuer is self, None), True)
        for extension in more:
            builder = builder.add_extension(extension, False)
        self.certificate = builder.sign(issuer.key, hashes.SHA256())

    def crl(self, entries=(), days=(-1, 30), number=1, critical=(), more=()):
        """`entries` pairs members with words of REASONS."""
        start, end = (NOW + timedelta(day) for day in days)
        builder = x509.CertificateRevocationListBuilder(named(self.name), start, end)
        for extension in (x509.CRLNumber(number), *more, *critical):
            builder = builder.add_extension(extension, extension in critical)
        for member, word in dict(entries).items():
            entry = x509.RevokedCertificateBuilder(member.certificate.serial_number, start)
            reason = x509.CRLReason(REASONS[word])
            builder = builder.add_revoked_certificate(entry.add_extension(reason, False).build())
        return builder.sign(self.key, hashes.SHA256())

    def tls(self, folder, *sent):
        key = self.key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
        (path := folder / "caller.pem").write_bytes(pem(self, *sent) + key)
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        context.load_cert_chain(path)
        return context


def shake(server, client, session=None):
    """The caller's end of a finished handshake, or None if the server refuses."""
    there, back = ssl.MemoryBIO(), ssl.MemoryBIO()
    caller = client.wrap_bio(back, there, session=session)
    callee = server.wrap_bio(there, back, server_side=True)
    for _ in range(4):
        with suppress(ssl.SSLError):
            caller.do_handshake()
        with suppress(ssl.SSLError):
            callee.do_handshake()
            callee.write(b"welcome")
            caller.do_handshake()
            assert caller.read() == b"welcome"
            return caller
    return None
