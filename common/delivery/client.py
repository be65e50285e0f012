"""An application's side of ETSI GS QKD 014, and the operator's, for qke's own commands."""

import base64
import ssl
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Self
from urllib.parse import quote

import aiohttp

from qke.common.certificates.authority import file_stem, read_certificate
from qke.common.certificates.pem import common_name
from qke.common.errors import InputError, PeerError, QkeError
from qke.common.settings import Address, Credentials
from qke.common.transport import handshake, tls

_TIMEOUT = aiohttp.ClientTimeout(total=15, connect=5)


def credentials_in(folder: Path, name: str) -> Credentials:
    stem = file_stem(name)
    return Credentials(
        ca=folder / "ca.crt", certificate=folder / f"{stem}.crt", private_key=folder / f"{stem}.key"
    )


def is_from_qke(certificate: Path) -> bool:
    return common_name(read_certificate(certificate).issuer).startswith("qke link ")


class _Client:
    """Use it with `async with`."""

    def __init__(self, address: Address, credentials: Credentials, prefix: str) -> None:
        self._address = address
        self._tls = tls.context(credentials, server=False)
        self._prefix = f"https://{address}/api/v1/{prefix}/"
        self._timeout = _TIMEOUT

    async def __aenter__(self) -> Self:
        connector = aiohttp.TCPConnector(ssl=self._tls)
        self._session = aiohttp.ClientSession(connector=connector, timeout=self._timeout)
        return self

    async def __aexit__(self, *_error: object) -> None:
        await self._session.close()

    async def _call(self, method: str, route: str, body: object = None) -> dict[str, Any]:
        place = f"the key API at {self._address}"
        try:
            with handshake.explained():
                async with self._session.request(
                    method, self._prefix + route, json=body, allow_redirects=False
                ) as response:
                    answer: dict[str, Any] = await response.json(content_type=None)
            if not isinstance(answer, dict):
                raise ValueError
        except PeerError as error:
            raise QkeError(f"{place}: {error}") from None
        except (aiohttp.ClientConnectorError, TimeoutError):
            raise QkeError(
                f"{place} does not answer; start its service, or check the address"
            ) from None
        except aiohttp.ClientConnectionError:
            raise QkeError(
                f"{place} hung up; check the port, and that this certificate is not revoked"
            ) from None
        except (aiohttp.ClientError, ValueError):
            raise QkeError(f"{place} gave no proper answer; check the port") from None
        if response.status != 200:
            kind = InputError if response.status < 500 else QkeError
            raise kind(str(answer.get("message")))
        return answer


class KeyClient(_Client):
    """`other` names the application at the far end of the link."""

    def __init__(
        self, address: Address, credentials: Credentials, other: str, any_vendor: bool = False
    ) -> None:
        # What a site's authority has issued names no role, and only the service can judge it.
        if is_from_qke(credentials.certificate):
            tls.own_holder(credentials, "app")
        super().__init__(address, credentials, f"keys/{quote(other, safe='')}")
        if any_vendor:
            # Clause 5.1 allows TLS 1.2, and devices' certificates often fail the strict checks.
            self._tls.minimum_version = ssl.TLSVersion.TLSv1_2
            self._tls.verify_flags &= ~ssl.VERIFY_X509_STRICT

    async def status(self) -> dict[str, Any]:
        return await self._call("GET", "status")

    async def take(self, number: int = 1, size: int = 256) -> dict[str, bytes]:
        """New keys, by their IDs."""
        # POST, because a GET may be repeated when a connection drops.
        return _keys(await self._call("POST", "enc_keys", {"number": number, "size": size}))

    async def get(self, key_ids: Iterable[str]) -> dict[str, bytes]:
        body = {"key_IDs": [{"key_ID": key_id} for key_id in key_ids]}
        return _keys(await self._call("POST", "dec_keys", body))


class OperatorClient(_Client):
    def __init__(self, address: Address, credentials: Credentials) -> None:
        tls.own_holder(credentials, "operator")
        super().__init__(address, credentials, "operator")
        # A full store takes minutes to discard.
        self._timeout = aiohttp.ClientTimeout(total=900, connect=5)

    async def ask(self, route: str, selection: dict[str, object]) -> dict[str, Any]:
        return await self._call("POST", route, selection)


def _keys(container: dict[str, Any]) -> dict[str, bytes]:
    try:
        entries = container["keys"]
        return {str(each["key_ID"]): base64.b64decode(each["key"]) for each in entries}
    except (KeyError, TypeError, ValueError):
        raise QkeError("the key API's answer is not a key container") from None
