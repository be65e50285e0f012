"""The certificates in the folder of `qke init`: issuing, renewing and revoking them."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote

from cryptography import x509

from qke.common.certificates.authority import (
    RESERVED,
    SERVICES,
    Authority,
    Holder,
    file_stem,
    is_issued_by,
    node_name,
    read_certificate,
    replace_file,
    write_certificate,
)
from qke.common.certificates.revocation import Revoked, kept_beside, list_beside
from qke.common.errors import InputError

# A name is also a file's name and a part of a URL.
_APPLICATION = re.compile(r"[A-Za-z0-9][A-Za-z0-9._:@-]{0,63}")
_ROLES = (*SERVICES, "operator")


class Holders:
    """Looking needs only ca.crt. Each change needs the authority's key."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._records = folder / "ca" / "issued"
        homes = [folder / name for name in ("ca", *_ROLES, "apps")]
        # A network's folder has a node at each site.
        self._nodes = {node_name(home.name): home for home in sorted(folder.glob("sites/*"))}
        homes += self._nodes.values()
        self._copies = [home / "ca.crt" for home in homes if (home / "ca.crt").is_file()]
        if not self._copies:
            raise InputError(f"{folder} holds no link; name the folder that `qke init` made")
        self._root = read_certificate(self._copies[0])
        self.revoked = Revoked([self._root])
        # From every copy, so that a list that was lost in one folder forgets nothing.
        for copy in self._copies:
            self.revoked.read_kept(copy)
            self.revoked.read(copy)

    def path_of(self, name: str) -> Path:
        home = self._nodes.get(name) or self._folder / (name if name in _ROLES else "apps")
        return home / f"{file_stem(name)}.crt"

    def certificates(self) -> list[x509.Certificate]:
        """All that the authority is known to have issued, the oldest first."""
        found = map(read_certificate, (*self._records.glob("*.crt"), *self._files().values()))
        ours = dict.fromkeys(each for each in found if is_issued_by(each, self._root))
        return sorted(ours, key=lambda certificate: certificate.not_valid_before_utc)

    def issue(
        self,
        authority: Authority,
        name: str,
        days: int,
        request: x509.CertificateSigningRequest | None,
    ) -> Path:
        """A new application, or the successor of any holder that is revoked."""
        holder, path = self._new_holder(authority, name), self.path_of(name)
        key = path.with_suffix(".key")
        if path.exists() and read_certificate(path) not in self.revoked:
            raise InputError(
                f"{path} exists, and qke never overwrites; "
                "choose another name, run `qke cert renew`, or revoke it first"
            )
        if key.exists() and not (path.exists() or request):
            raise InputError(
                f"{key} exists, and qke never overwrites; choose another name, or move it"
            )
        if request and self.revoked.has_key(request.public_key()):
            raise InputError("the request is for a key that is revoked; make a new key first")
        path.parent.mkdir(mode=0o700, exist_ok=True)
        if request:
            # Of a request, only the key counts: the subject and the extensions are ours.
            write_certificate(path, authority.sign(holder, request.public_key(), days))
        else:
            authority.issue(path.with_suffix(""), holder.role, name, holder.hosts, days)
        self._record(read_certificate(path))
        if not (path.parent / "ca.crt").exists():
            authority.save(path.parent)
        return path

    def renew(
        self, authority: Authority, only: list[str], hosts: Mapping[str, Sequence[str]], days: int
    ) -> dict[Path, x509.Certificate]:
        files, named = self._files(), [*only, *(role for role in SERVICES if hosts[role])]
        for name in named:
            if name not in files:
                place = self.path_of(name).parent
                raise InputError(f"{name!r} has no certificate to renew in {place}; copy it there")
            if read_certificate(files[name]) in self.revoked:
                raise InputError(f"{name!r} is revoked; give it a new key with `qke cert issue`")
        if not files:
            raise InputError(
                f"{self._folder} holds no certificate; copy one back, as in bob/bob.crt"
            )
        # All are signed before any is written, so that a refusal changes nothing.
        renewed = {
            path: authority.renewed(path, hosts.get(path.parent.name, []), days)
            for name, path in files.items()
            if (not only or name in named) and read_certificate(path) not in self.revoked
        }
        for path, certificate in renewed.items():
            self._record(read_certificate(path))
            self._record(certificate)
            write_certificate(path, certificate)
        return renewed

    def revoke(self, authority: Authority, name: str) -> tuple[int, list[Path]]:
        """How many certificates the holder has, and the lists that now name them."""
        held = self._held_by(name)
        if not held:
            raise InputError(
                f"this link's authority has no certificate of {name!r} in {self._folder}; see "
                "`qke cert list`, or copy it there. A site's authority revokes its own"
            )
        for certificate in held:
            self._record(certificate)
            self.revoked.revoke(certificate)
        content, lists = self.revoked.signed_by(authority), list(map(list_beside, self._copies))
        for path in (*map(kept_beside, self._copies), *lists):
            # It is public, and a service must be able to read what root has written.
            replace_file(path, content, 0o644)
        return len(held), lists

    def _new_holder(self, authority: Authority, name: str) -> Holder:
        if not _APPLICATION.fullmatch(name):
            raise InputError(
                f"{name!r} cannot name an application; use up to 64 of A-Z, a-z, 0-9, '.', '_', "
                "':', '@' and '-', and begin with a letter or a digit"
            )
        if name.lower() not in RESERVED and name not in self._nodes:
            return Holder(authority.link, "app", name)
        held = self._held_by(name)
        if not held or any(certificate not in self.revoked for certificate in held):
            raise InputError(
                f"{name!r} names a part of the link; choose another, such as {name}-vpn, "
                "or revoke it first to replace its key"
            )
        hosts = dict.fromkeys(host for each in held for host in Holder.of(each).hosts)
        return replace(Holder.of(held[-1]), hosts=tuple(hosts))

    def _held_by(self, name: str) -> list[x509.Certificate]:
        return [each for each in self.certificates() if Holder.of(each).name == name]

    def _files(self) -> dict[str, Path]:
        files = {role: self.path_of(role) for role in (*_ROLES, *self._nodes)}
        for path in sorted((self._folder / "apps").glob("*.crt")):
            if (name := unquote(path.stem)) not in RESERVED and _APPLICATION.fullmatch(name):
                files[name] = path
        return {name: path for name, path in files.items() if path.is_file()}

    def _record(self, certificate: x509.Certificate) -> None:
        """So that a revocation list can name it after its file is replaced or given away."""
        self._records.mkdir(mode=0o700, exist_ok=True)
        if not (path := self._records / f"{certificate.serial_number:x}.crt").exists():
            write_certificate(path, certificate)
