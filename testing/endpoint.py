"""Where an application gets its key."""

import ssl
from dataclasses import dataclass


@dataclass(frozen=True)
class Endpoint:
    """An ETSI GS QKD 014 key API, and the files with which one application calls it."""

    url: str  # https://HOST:PORT
    sae_id: str
    cert: str
    key: str
    ca: str

    def ssl_context(self) -> ssl.SSLContext:
        context = ssl.create_default_context(cafile=self.ca)
        context.load_cert_chain(self.cert, self.key)
        return context
