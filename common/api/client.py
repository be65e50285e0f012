"""An application's side of ETSI GS QKD 014, for qke's own commands."""

import base64
import ssl
from collections.abc import Iterable
from pathlib import Path
from typing import Any
from urllib.parse import quote

import aiohttp

from qke.common.errors import InputError, QkeError
from qke.common.network import tls
from qke.common.settings import Address, Credentials

_TIMEOUT = aiohttp.ClientTimeout(total=15, connect=5)


def credentials_in(folder: Path, name: str) -> Credentials:
    return Credentials(
        ca=folder / "ca.crt", certificate=folder / f"{name}.crt", private_key=folder / f"{name}.key"
    )


class KeyClient:
    """Use it with `async with`. `other` names the application at the far end of the link."""

    def __init__(self, address: Address, credentials: Credentials, other: str) -> None:
        tls.own_holder(credentials, "app")
        self._address = address
        self._tls = tls.context(credentials, server=False)
        self._prefix = f"https://{address}/api/v1/keys/{quote(other, safe='')}/"

    async def __aenter__(self) -> "KeyClient":
        connector = aiohttp.TCPConnector(ssl=self._tls)
        self._session = aiohttp.ClientSession(connector=connector, timeout=_TIMEOUT)
        return self

    async def __aexit__(self, *_error: object) -> None:
        await self._session.close()

    async def status(self) -> dict[str, Any]:
        return await self._call("GET", "status")

    async def take(self, number: int = 1, size: int = 256) -> dict[str, bytes]:
        """New keys, by their IDs."""
        # POST, because a GET may be repeated when a connection drops.
        return _keys(await self._call("POST", "enc_keys", {"number": number, "size": size}))

    async def get(self, key_ids: Iterable[str]) -> dict[str, bytes]:
        body = {"key_IDs": [{"key_ID": key_id} for key_id in key_ids]}
        return _keys(await self._call("POST", "dec_keys", body))

    async def _call(self, method: str, route: str, body: object = None) -> dict[str, Any]:
        place = f"the key API at {self._address}"
        try:
            async with self._session.request(
                method, self._prefix + route, json=body, allow_redirects=False
            ) as response:
                answer: dict[str, Any] = await response.json()
        except ssl.SSLCertVerificationError:
            raise QkeError(
                f"{place} has a certificate of another link or host; use the files of its "
                "`qke init`, and a host that its certificate names"
            ) from None
        except aiohttp.ClientSSLError:
            raise QkeError(f"{place} does not speak TLS; check the port") from None
        except (aiohttp.ClientConnectorError, TimeoutError):
            raise QkeError(
                f"{place} does not answer; start its service, or check the address"
            ) from None
        except (aiohttp.ClientError, ValueError):
            raise QkeError(f"{place} gave no proper answer; check the port") from None
        if response.status != 200:
            kind = InputError if response.status < 500 else QkeError
            raise kind(str(answer.get("message")))
        return answer


def _keys(container: dict[str, Any]) -> dict[str, bytes]:
    return {entry["key_ID"]: base64.b64decode(entry["key"]) for entry in container["keys"]}
