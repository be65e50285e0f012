"""The keys of a node's config file."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from qke.common.quantities import parse_count
from qke.common.settings import MAX_POOL_BITS, Credentials, Listener, Word
from qke.node.network import SiteName

ROLE = "node"


class NodeConfig(Credentials):
    site: SiteName
    network: Path
    store: Path
    listen: Listener
    api_listen: Listener | None = None
    monitor_listen: Listener | None = None
    log_format: Annotated[Literal["text", "json"], Word] = "text"
    app_ca: Path | None = None
    key_lifetime: Annotated[float, Field(gt=0)] = 3600.0
    # For each master and slave.
    max_waiting_bits: Annotated[
        int, BeforeValidator(lambda value: parse_count(value, 1024, MAX_POOL_BITS))
    ] = 1 << 26
