"""`qke demo --web` in headless Chromium."""

import re
import subprocess
from contextlib import contextmanager

import psutil
import pytest
from playwright.sync_api import expect

from qke.common.security import assumptions
from support.services import PATIENCE, QKE

pytestmark = pytest.mark.slow
expect.set_options(timeout=1000 * PATIENCE)
STATED = re.compile(r"^ε = 1\s.\s10⁻¹⁰$")


@contextmanager
def demo_page(browser, *flags):
    """On leaving: the page had no error and no outside request, and no service is left."""
    command = [*QKE, "demo", "--web", *flags]
    with (
        subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as demo,
        browser.new_context(reduced_motion="reduce") as context,
    ):
        try:
            url = re.search(r"http://127\.0\.0\.1:\d+/", demo.stdout.readline())[0]
            page, complaints, requests = context.new_page(), [], []
            page.on("pageerror", lambda error: complaints.append(error))
            page.on("console", lambda message: complaints.append(message.text))
            page.on("request", lambda request: requests.append(request.url))
            page.goto(url)
            expect(page.locator("#status")).to_contain_text("Making")
            yield page
            services = psutil.Process(demo.pid).children()
            assert not complaints
            assert all(request.startswith(url) for request in requests)
        finally:
            demo.terminate()
        expect(page.locator("#status")).to_have_text("Disconnected")
    assert (demo.returncode, len(services)) == (0, 3)
    assert not any(service.is_running() for service in services)


def number(page, selector):
    return int(page.locator(selector).inner_text().replace(",", ""))


def wait_for_more(page, selector):
    expect(page.locator(selector)).not_to_have_text(page.locator(selector).inner_text())


def explained_messages(page):
    rows = page.locator("#messages li").evaluate_all(
        "rows => rows.map(row => [...row.querySelectorAll('b, .sentence')].map(n => n.textContent))"
    )
    assert all(sentence.endswith(".") for _name, sentence in rows)
    assert not re.search("undefined|NaN|null", page.locator("body").inner_text())
    return [name for name, _sentence in rows]


def catch_eve_and_recover(page):
    """By keyboard alone."""
    page.get_by_label("Eavesdropper").press("End")
    expect(page.locator("#status")).to_contain_text("Too many errors, from noise or Eve")
    wait_for_more(page, "#aborted")
    made, spent = number(page, "#key-made"), number(page, "#spent-now")
    wait_for_more(page, "#aborted")
    assert (number(page, "#key-made"), number(page, "#spent-now")) == (made, spent)
    assert explained_messages(page)[-1] == "abort"
    expect(page.locator("#messages li").last).to_contain_text("No preshared key was spent")
    expect(page.locator("#spent-note")).to_contain_text("Unchanged")
    assert (
        page.locator("#chart-qber .dot.bad").count() and page.locator("#chart-spent .band").count()
    )

    page.get_by_label("Eavesdropper").press("Home")
    expect(page.locator("#status")).to_contain_text("Making")
    wait_for_more(page, "#key-made")
    assert number(page, "#key-made") > made and number(page, "#spent-now") > spent


def draw_matching_key(page):
    page.get_by_role("button", name="Draw a key").press("Enter")
    expect(page.locator("#verdict")).to_contain_text("match")
    hers, his = (page.locator(f"#{role}-key").inner_text() for role in ("alice", "bob"))
    assert hers == his and len(bytes.fromhex(hers)) == 32


def check_the_sample_adds_up(page):
    bits, messages = page.evaluate(
        "['bits', 'messages'].map(id => document.getElementById(id).innerText)"
    )
    set_aside = re.search(r"([\d,]+) set aside for the sample", bits)[1]
    assert set_aside == re.search(r"of ([\d,]+) differ", messages)[1]


def test_the_improved_protocol(browser):
    with demo_page(browser, "--round-bits=131072") as page:
        expect(page.locator("#epsilon-round")).to_have_text(STATED)
        expect(page.get_by_label("Split photons")).to_be_disabled()
        check_the_sample_adds_up(page)
        catch_eve_and_recover(page)
        draw_matching_key(page)

        page.get_by_label("Loss").fill("50")
        expect(page.locator("#bits")).to_contain_text("lost in the fibre")
        page.get_by_label("Noise").fill("1")
        expect(page.locator("#qber-now")).to_have_text(re.compile(r"^(0\.[789]|1\.[012])"))
        expect(page.locator("#round .round-name")).to_contain_text("committed")

        page.get_by_role("button", name="Next").press("Enter")
        held, caption = page.locator("#round").inner_text(), page.locator("#caption").inner_text()
        assert explained_messages(page)[-8:] == [
            *("syndromes", "decoded", "check", "passed", "spread", "ready", "tag", "commit")
        ]
        bits = [int(text.replace(",", "")) for text in page.locator("#bits b").all_inner_texts()]
        assert bits == sorted(bits, reverse=True) and len(bits) == 7 and bits[-1] > 0
        page.get_by_role("button", name="Back").press("Space")
        wait_for_more(page, "#rounds")
        assert page.locator("#caption").inner_text() != caption
        assert page.locator("#round").inner_text() == held

        reached = []
        for _ in range(11):
            page.keyboard.press("Tab")
            reached.append(
                page.evaluate("document.activeElement.id || document.activeElement.name")
            )
        assert reached == [
            *(
                "pause",
                "next",
                "protocol",
                "source",
                "distance",
                "eve",
                "attack",
                "qber",
                "loss",
                "busy",
                "draw",
            )
        ]

        for width in (320, 768, 1920):
            page.set_viewport_size({"width": width, "height": 900})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
        background = "getComputedStyle(document.body).backgroundColor"
        light = page.evaluate(background)
        page.emulate_media(color_scheme="dark")
        assert page.evaluate(background) != light

        page.get_by_role("button", name="Resume").click()
        page.get_by_label("Laser pulses").check()
        expect(page.locator("#bits")).to_contain_text("From single photons")
        expect(page.locator("#epsilon-round")).to_contain_text("ε = 1")
        expect(page.get_by_role("radio", name="finite-key")).to_be_checked()
        expect(page.locator("#epsilon-pool")).to_be_empty()


def test_at_high_noise_original_burns_kappa_for_unequal_keys_and_improved_spends_none(browser):
    with demo_page(browser, "--round-bits=131072") as page:
        status, kappa = page.locator("#status"), page.locator("#kappa-now")
        page.get_by_label("Noise").fill("8")
        expect(status).to_contain_text("rounds abort")
        wait_for_more(page, "#aborted")
        kept = kappa.inner_text(), number(page, "#spent-now"), number(page, "#key-made")

        page.get_by_role("radio", name="original").check()
        expect(status).to_have_text("Making unverified key")
        expect(page.locator("#unequal-now")).to_have_text(re.compile(r"^[1-9]"))
        before = float(kappa.inner_text().split()[0])
        wait_for_more(page, "#kappa-now")
        assert float(kappa.inner_text().split()[0]) < before
        expect(page.locator("#epsilon-round")).to_have_text("No ε")
        expect(page.locator("#epsilon-note")).to_contain_text("original neither checks its key")
        assert page.locator("#chart-kappa .trace").count() == 2

        page.get_by_role("radio", name="improved").check()
        expect(status).to_contain_text("rounds abort")
        wait_for_more(page, "#aborted")
        assert (kappa.inner_text(), number(page, "#spent-now"), number(page, "#key-made")) == kept
        page.get_by_label("Noise").fill("2")
        expect(status).to_have_text("Making key")
        expect(page.locator("#epsilon-round")).to_have_text(STATED)
        draw_matching_key(page)


def test_the_finite_key_protocol(browser):
    with demo_page(browser, "--protocol=finite-key", "--round-bits=1000000") as page:
        assert {"disclosure", "verification"} <= {n.split()[0] for n in explained_messages(page)}
        check_the_sample_adds_up(page)
        draw_matching_key(page)
        catch_eve_and_recover(page)


def test_pulses_under_splitting_and_beyond_their_reach(browser):
    with demo_page(browser, "--source=decoy", "--distance=50", "--round-bits=1000000") as page:
        status = page.locator("#status")
        check_the_sample_adds_up(page)
        expect(page.locator("#epsilon-round")).to_have_text(STATED)
        expect(page.locator("#assumptions")).to_contain_text(assumptions.PULSES)
        wait_for_more(page, "#epsilon-sum")

        page.get_by_label("Split photons").check()
        page.get_by_label("Eavesdropper").press("End")
        expect(status).to_have_text(
            re.compile(r"decoys click too seldom, at only (1\.9|2|2\.1)% errors")
        )
        expect(page.locator("#chart-decoys .dot.bad")).not_to_have_count(0)
        assert not page.locator("#chart-qber .dot.bad").count()
        assert explained_messages(page)[-1] == "abort"

        page.get_by_label("Distance").fill("250")
        page.get_by_label("Eavesdropper").press("Home")
        expect(status).to_contain_text("Beyond its reach")

        # Ideal qubits have no dark counts to fear, and no photon to spare for Eve.
        page.get_by_label("Eavesdropper").press("End")
        page.get_by_label("Single qubits").check()
        expect(status).to_have_text("Making key")
        expect(page.locator("#spy-note")).to_have_text("only listens")
        expect(page.locator("#bits")).to_contain_text("Qubits sent")
        expect(page.locator("#assumptions")).to_contain_text(
            f"earlier rounds: {assumptions.PULSES}"
        )
        draw_matching_key(page)


def test_a_source_that_alice_cannot_run_leaves_the_page_up(browser):
    with demo_page(browser, "--protocol=finite-key", "--round-bits=14000") as page:
        page.get_by_label("Laser pulses").click()
        expect(page.locator("#notice")).to_contain_text("too small to give any key")
        page.get_by_label("Single qubits").check()
        expect(page.locator("#status")).to_have_text("Making key")


def test_the_original_protocol_hands_out_no_key(browser):
    flags = ("--protocol=original", "--seed-bits=100000", "--code=PG1(2,5,9,2)")
    with demo_page(browser, *flags) as page:
        assert explained_messages(page)[-4:] == ["syndromes", "ready", "tag", "commit"]
        expect(page.locator("#status")).to_have_text("Making unverified key")
        expect(page.locator("#spent-note")).to_contain_text("Never replaced")
        expect(page.get_by_role("button", name="Draw a key")).to_be_disabled()

        expect(page.locator("#status")).to_have_text("Resting: the preshared key is burnt")

        # Both parties must give up the fixed code for this.
        page.get_by_label("Laser pulses").check()
        expect(page.locator("#status")).to_have_text("Making key")
        draw_matching_key(page)
