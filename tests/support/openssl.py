"""Keys, requests and a site's own authority, all made by the openssl command."""

import subprocess
from datetime import UTC, datetime, timedelta

EC = ("ec", "-pkeyopt", "ec_paramgen_curve:P-256")
RSA = ("rsa:2048",)
_CONFIG = """
[ca]
default_ca = site
[site]
database = index.txt
new_certs_dir = .
rand_serial = yes
unique_subject = no
default_md = sha256
default_crl_days = 30
policy = any
[any]
[authority]
basicConstraints = critical, CA:TRUE
[server]
subjectAltName = IP:127.0.0.1
authorityKeyIdentifier = keyid
"""


def openssl(*arguments, **options):
    command = ["openssl", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, **{"check": True} | options)


def make_request(stem, subject, key=EC, *more):
    """Writes `stem`.key, and returns `stem`.csr."""
    files = ("-keyout", f"{stem}.key", "-out", f"{stem}.csr")
    openssl("req", "-new", "-newkey", *key, "-nodes", "-subj", subject, *files, *more)
    return stem.with_name(f"{stem.name}.csr")


class Site:
    """`openssl ca` in a folder, with the ca.crt and ca.key that are there or else new ones."""

    def __init__(self, folder, subject="/O=Site/CN=Site authority"):
        self.folder, self.ca = folder, folder / "ca.crt"
        folder.mkdir(exist_ok=True)
        (folder / "ca.cnf").write_text(_CONFIG)
        (folder / "index.txt").touch()
        if not self.ca.exists():
            make_request(folder / "ca", subject, EC, "-x509").rename(self.ca)

    def issue(self, stem, subject, key=EC, days=(-1, 90), extensions=None):
        """Writes `stem`.crt and `stem`.key. It is valid between these days from now."""
        start, end = (f"{datetime.now(UTC) + timedelta(day):%Y%m%d%H%M%SZ}" for day in days)
        self._ca(
            *("-batch", "-notext", "-preserveDN", "-startdate", start, "-enddate", end),
            *("-in", make_request(stem, subject, key), "-out", f"{stem}.crt"),
            *(("-extensions", extensions) if extensions else ()),
        )

    def revoke(self, certificate, crl, *more):
        if certificate:
            self._ca("-revoke", certificate)
        self._ca("-gencrl", "-out", crl, *more)

    def _ca(self, *arguments):
        files = ("-config", "ca.cnf", "-cert", "ca.crt", "-keyfile", "ca.key")
        openssl("ca", *files, *arguments, cwd=self.folder)
