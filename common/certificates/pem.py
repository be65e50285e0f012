"""Reading what other tools write: authorities' certificates, and devices' requests."""

from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec, ed448, ed25519, rsa
from cryptography.x509.oid import NameOID, PublicKeyAlgorithmOID

from qke.common.files.text import detect_encoding, file_error, open_bytes

_LIMIT_BYTES = 1 << 20
_CURVES = (ec.SECP256R1, ec.SECP384R1, ec.SECP521R1)


def read_pem_or_der(path: Path, limit_bytes: int) -> bytes:
    """DER as it is, and PEM without what editors, terminals and mail add to it."""
    with open_bytes(path) as file:
        data = file.read(limit_bytes + 1)
    if len(data) > limit_bytes:
        raise file_error(path, f"it is over {limit_bytes:,} bytes; check that it is the right file")
    text = data.decode(detect_encoding(data) or "ascii", "replace").replace("\ufeff", "")
    if "-----BEGIN" not in text:
        return data
    lines = (" ".join(line.split()) for line in text.splitlines())
    return "".join(f"{line}\n" for line in lines if line).encode("ascii", "replace")


def read_authorities(path: Path) -> list[x509.Certificate]:
    data = read_pem_or_der(path, _LIMIT_BYTES)
    try:
        if b"-----BEGIN" in data:
            return x509.load_pem_x509_certificates(data)
        return [x509.load_der_x509_certificate(data)]
    except (ValueError, x509.InvalidVersion):
        raise file_error(path, "this is not a certificate in PEM or DER; check the path") from None


def read_request(path: Path) -> x509.CertificateSigningRequest:
    """A request whose maker holds its key, and whose key TLS will accept."""
    data = read_pem_or_der(path, _LIMIT_BYTES)
    try:
        request = (x509.load_pem_x509_csr if b"-----BEGIN" in data else x509.load_der_x509_csr)(
            data
        )
        key, is_signed = request.public_key(), request.is_signature_valid
    except (ValueError, UnsupportedAlgorithm, x509.InvalidVersion):
        raise file_error(
            path, "this is not a certificate request (PKCS #10) in PEM or DER; export it again"
        ) from None
    # The certificate would name a plain RSA key, which TLS does not pair with the device's.
    if request.public_key_algorithm_oid == PublicKeyAlgorithmOID.RSASSA_PSS:  # type: ignore[attr-defined]
        raise file_error(
            path, "its key is for RSA-PSS alone; make a plain RSA key, or one of P-256"
        )
    if not is_signed:
        raise file_error(
            path, "its signature is wrong or uses SHA-1; make the request again, with SHA-256"
        )
    if not (
        (isinstance(key, rsa.RSAPublicKey) and key.key_size >= 2048)
        or (isinstance(key, ec.EllipticCurvePublicKey) and isinstance(key.curve, _CURVES))
        or isinstance(key, ed25519.Ed25519PublicKey | ed448.Ed448PublicKey)
    ):
        raise file_error(
            path, "use a key of RSA with 2,048 bits or more, P-256, P-384, P-521, Ed25519 or Ed448"
        )
    return request


def common_name(subject: x509.Name) -> str:
    """Empty unless there is exactly one."""
    names = subject.get_attributes_for_oid(NameOID.COMMON_NAME)
    return str(names[0].value) if len(names) == 1 else ""


def name_of(subject: x509.Name) -> str:
    """An authority's name, quoted for a message."""
    return repr((common_name(subject) or subject.rfc4514_string())[:64])
