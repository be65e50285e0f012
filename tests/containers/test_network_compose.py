"""docker-compose.network.yml, really built and run."""

import pytest

from support.base_image import base_image
from support.services import qke, wait_until
from support.stack import Stack

pytestmark = pytest.mark.timeout(1800)
SITES = ("paris", "lyon", "nice")


def test_a_key_crosses_three_containers(tmp_path):
    published = [f"{site}_api" for site in SITES]
    stack = Stack(tmp_path, base_image(), "docker-compose.network.yml", published)

    def keys(site, *arguments):
        address = f"--api=127.0.0.1:{stack.ports[f'{site}_api']}"
        return qke(
            "keys", arguments[0], tmp_path, address, f"--app={site}-app", *arguments[1:]
        ).stdout

    try:
        stack.compose("up", "--detach", QKE_INIT_FLAGS="--round-bits=2e5 --pool-capacity-bits=1e5")
        for site in SITES:
            wait_until(lambda site=site: any("ready:" in line for line in stack.logs(site)), 900)
        stack.fetch_certificates("paris", "/link/network")
        key_id, key = keys("paris", "take", "--for=nice-app").split()
        assert keys("nice", "get", key_id, "--from=paris-app").split() == [key_id, key]
    except BaseException:
        stack.show_logs()
        raise
    finally:
        stack.compose("down", "--volumes", "--rmi", "local", "--remove-orphans")
