"""The page's scripts in headless Chromium, on reports that are handed to them. No service runs."""

import re
from dataclasses import replace
from importlib.resources import files

import pytest

from qke.cli.web.watch import for_page
from qke.common.protocol import wire
from qke.common.protocol.messages import RoundMessage
from qke.common.report import RoundReport, Traffic
from qke.testing import MemoryLink

pytestmark = pytest.mark.slow
# All that a round's report can list: the parties' messages, and those on a batch at the channel.
IN_A_ROUND = [
    name
    for kind, name in wire.NAMES.items()
    if issubclass(kind, RoundMessage) or "batch" in kind.model_fields
]
FAR_ROUND = RoundReport(
    2,
    "committed",
    protocol="finite-key",
    qubits_sent=200_000_000_000,
    qubits_detected=2_000_000,
    z_basis=0.7,
    sifted_bits=1_004_000,
    sample_bits=100_000,
    sample_errors=2_000,
    qber=0.02,
    block_bits=900_000,
    key_bits=200_000,
    auth_bits_spent=512,
    bound={"leak_bits": 150_000},
    bases={"Z": {"bits": 900_000, "test_bits": 10_000}, "X": {"bits": 0, "test_bits": 90_000}},
    decoy={"decoy_yield": 1.0, "single_photon_bits": 560_000.5},
    messages=[Traffic(name, "alice", "bob", 40, "-") for name in IN_A_ROUND],
)


@pytest.fixture(scope="module")
def page(browser):
    def serve(route):
        name = route.request.url.removeprefix("http://localhost/") or "index.html"
        if name.startswith("api/"):
            return route.abort()
        return route.fulfill(path=str(files("qke.cli.web") / "page" / name))

    with browser.new_context() as context:
        context.route("**/*", serve)
        page = context.new_page()
        page.goto("http://localhost/")
        yield page


def call(page, module, function, *arguments):
    script = f"async (given) => (await import('./{module}.js')).{function}(...given)"
    return page.evaluate(script, list(arguments))


@pytest.mark.parametrize("protocol", ["improved", "original", "finite-key"])
def test_the_story_has_a_sentence_for_every_message(page, protocol):
    code = {} if protocol == "finite-key" else {"code": "PG1(2,5,9,2)", "threshold": 0.03}
    cut_short = RoundReport(2, protocol=protocol, messages=FAR_ROUND.messages)
    for report in (replace(FAR_ROUND, protocol=protocol), cut_short):
        steps = call(
            page, "story", "story", for_page(replace(report, detail="cut", **code).as_json())
        )
        told = {step["type"]: step["sentence"] for step in steps}
        assert [name for name in IN_A_ROUND if not told[name].endswith(".")] == []
        assert not re.search("undefined|NaN|null", " ".join(told.values()))


def test_the_story_spends_kappa_at_the_commit_and_mixes_it_in_before(page):
    report = replace(FAR_ROUND, protocol="improved", preshared_bits_spent=2114)
    steps = call(page, "story", "story", for_page(report.as_json()))
    told = {step["type"]: step["sentence"] for step in steps}
    assert "mixes preshared key κ" in told["ready"] and "κ" not in told["tag"]
    assert "Only now is κ spent: 2,114" in told["commit"]


@pytest.mark.parametrize("reason", [None, "too_many_errors", "decoy_check", "syndrome_check"])
def test_the_headline_is_the_same_whatever_eve_does(page, reason):
    outcome = "aborted" if reason else "committed"
    report = replace(FAR_ROUND, outcome=outcome, reason=reason, detail="")
    party = {"missing": [], "source": "decoy"}
    view = {"problems": {}, "alice": party, "bob": party, "round": for_page(report.as_json())}
    headlines = {
        call(page, "verdict", "verdict", view | {"conditions": {"eve": eve, "attack": attack}})[0]
        for eve in (0, 0.1, 1)
        for attack in ("intercept", "split")
    }
    assert len(headlines) == 1 and ("Making" in headlines.pop()) == (reason is None)


@pytest.mark.parametrize(
    ("settings", "figure", "words"),
    [
        ({}, "ε = 1", "pauses before"),
        ({"code": "PG1(2,5)"}, "No ε", "c is too small"),
        ({"epsilon": "none"}, "No ε", 'set to "none"'),
        ({"protocol": "original"}, "No ε", "neither checks"),
    ],
)
def test_a_link_shows_its_epsilon_or_why_it_has_none(page, settings, figure, words):
    link = MemoryLink(seed=1, round_bits=1 << 17, **settings)

    def show(report):
        alice = for_page(link.alice.status | {"protocol": settings.get("protocol", "improved")})
        call(page, "epsilon", "showEpsilon", {"alice": alice, "round": report})
        return page.locator("#epsilon-round").inner_text()

    assert show(None) in ("Not settled", "No ε")
    assert link.run_round().committed
    assert show(link.alice.rounds[-1]).startswith(figure)
    assert words in page.locator("#epsilon-note").inner_text()


def test_the_bars_can_be_read_when_one_signal_in_100_000_is_detected(page):
    call(page, "bits", "showBits", for_page(FAR_ROUND.as_json()))
    shares = page.locator("#bits .kept").evaluate_all(
        "bars => bars.map(bar => bar.offsetWidth / bar.parentNode.offsetWidth)"
    )
    assert shares[0] == 1 and 0 < shares[1] < 0.01
    assert shares[2:] == pytest.approx([0.502, 0.5, 0.45, 0.28, 0.1, 0.1], abs=0.01)
    text = page.locator("#bits").inner_text()
    assert "One in 100,000 is detected" in text
    assert "\n4,000 dropped" in text and "\n100,000 set aside for the sample" in text


@pytest.mark.parametrize(
    ("epsilon", "digits", "power"),
    [(1e-10, "1", "⁻¹⁰"), (1e-10 * 3, "3", "⁻¹⁰"), (1.231e-8, "1.24", "⁻⁸"), (9.999e-7, "1", "⁻⁶")],
)
def test_epsilon_is_rounded_up(page, epsilon, digits, power):
    alice = {
        "has_epsilon": True,
        "epsilon_sum": epsilon,
        "assumptions": ["<b>Text</b> stays text."],
        "traits": {},
    }
    call(page, "epsilon", "showEpsilon", {"alice": alice})
    shown = page.locator("#epsilon-sum").inner_text()
    assert shown.split() == f"ε = {digits} × 10{power}".split()
    assert page.locator("#assumptions li").all_inner_texts() == alice["assumptions"]
