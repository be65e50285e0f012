"""Naming the trusted authorities in a server's handshake, which Python's ssl module cannot do.

A caller with several identities, as in a Java key store, picks its certificate by these names.
"""

import _ssl
import ctypes
import ssl
import sys
from collections.abc import Sequence
from ctypes import POINTER, c_char_p, c_int, c_long, c_ulong, c_void_p

from cryptography import x509

# Java refuses a handshake message over 32 kB. Without names, a caller may send any certificate.
_LIMIT_BYTES = 1 << 14
# Up to this version, a context's first field is known to be OpenSSL's SSL_CTX pointer.
_LAST_PYTHON = (3, 14)
_FUNCTIONS = {
    "OpenSSL_version_num": (c_ulong, []),
    "OPENSSL_sk_new_null": (c_void_p, []),
    "OPENSSL_sk_push": (c_int, [c_void_p, c_void_p]),
    "d2i_X509_NAME": (c_void_p, [c_void_p, POINTER(c_char_p), c_long]),
    "SSL_CTX_set_client_CA_list": (None, [c_void_p, c_void_p]),
}


def announce(context: ssl.SSLContext, names: Sequence[x509.Name]) -> bool:
    """False where it cannot be done, as in a Python whose OpenSSL is built in and hidden."""
    encoded, openssl = [name.public_bytes() for name in names], _openssl()
    if openssl is None or sum(map(len, encoded)) > _LIMIT_BYTES:
        return False
    stack = openssl.OPENSSL_sk_new_null()
    for der in encoded:
        if name := openssl.d2i_X509_NAME(None, c_char_p(der), len(der)):
            openssl.OPENSSL_sk_push(stack, name)
    # The context owns the stack and its names from here on.
    pointer = c_void_p.from_address(id(context) + object.__basicsize__)
    openssl.SSL_CTX_set_client_CA_list(pointer, stack)
    return True


def _openssl() -> ctypes.CDLL | None:
    """The very copy that the ssl module uses."""
    if sys.implementation.name != "cpython" or sys.version_info[:2] > _LAST_PYTHON:
        return None
    try:
        library = ctypes.CDLL(getattr(_ssl, "__file__", None))
        for name, (result, arguments) in _FUNCTIONS.items():
            function = getattr(library, name)
            function.restype, function.argtypes = result, arguments
    except (OSError, AttributeError):
        return None
    return library if library.OpenSSL_version_num() == ssl.OPENSSL_VERSION_NUMBER else None
