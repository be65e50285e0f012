"""`qke network run --web` on a triangle of real services, in headless Chromium."""

import subprocess

import pytest
from playwright.sync_api import expect

from qke.common.service.setup import SEED_BITS
from qke.lab.link import reserve_port
from qke.lab.network_setup import create_network, parse_links
from support.services import PATIENCE, QKE

pytestmark = pytest.mark.slow


def test_the_viewer_puts_eve_on_a_link_and_keys_go_round_her(browser, tmp_path):
    small = {"round_bits": 1 << 17, "pool_capacity_bits": 1 << 18}
    links = parse_links("paris-lyon,lyon-nice,nice-paris")
    create_network(tmp_path, links, small, SEED_BITS, iter(reserve_port, None))
    command = [*QKE, "network", "run", tmp_path, "--web"]
    with (
        subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as network,
        browser.new_context() as context,
    ):
        try:
            url = next(line for line in network.stdout if "http://" in line).split()[5]
            next(line for line in network.stdout if "ready" in line)
            page, errors, patience = context.new_page(), [], 1000 * PATIENCE
            page.on("pageerror", lambda error: errors.append(error))
            page.goto(url)
            page.uncheck("#traffic")
            page.click("#draw")
            expect(page.locator("#copies")).to_be_visible(timeout=patience)
            copies = page.locator("#copies dd").all_inner_texts()
            assert copies[0] == copies[1] and len(copies[0]) == 64

            page.get_by_label("Put Eve on nice-paris").click()
            expect(page.locator("#map .attacked")).to_have_count(1, timeout=patience)
            page.check("#traffic")
            expect(page.locator("#status")).to_contain_text("paris → lyon → nice", timeout=patience)
            page.get_by_label("Remove Eve from nice-paris").click()
            expect(page.locator("#status")).to_contain_text("paris → nice", timeout=patience)
            assert not errors
        finally:
            network.terminate()
    assert network.returncode == 0
