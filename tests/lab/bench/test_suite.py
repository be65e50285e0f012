import json

import pytest

from qke.cli.main import run
from qke.common.errors import QkeError
from qke.common.protocol.reconciliation import Corrector
from qke.lab.bench import decoding, reconciliation, suite
from qke.lab.bench.link import LinkSpeed
from support.services import Services


@pytest.fixture
def drifting(monkeypatch):
    """A host that slows down after each timing of ldpc, with links of 600 bit/s."""
    timings = iter([400.0, 200.0, 100.0, 50.0])
    monkeypatch.setattr(decoding, "ldpc_throughput", lambda: next(timings))
    monkeypatch.setattr(suite, "warm_up", lambda *_, **__: None)
    monkeypatch.setattr(suite, "measure_link", lambda *_: LinkSpeed(1, 0, 1, 600, 600, 1, {}, {}))
    reconcile = reconciliation.reconcile
    monkeypatch.setattr(reconciliation, "reconcile", lambda qber: reconcile(qber, 30_000))


def test_each_ratio_is_to_the_timings_on_both_sides_of_its_part(drifting, capsys):
    assert run(["bench", "--only", "noisy", "decoy", "long-code", "--json"]) == 0
    results = json.loads(capsys.readouterr().out)
    assert [each["bits_per_second"] / each["vs_ldpc"] for each in results["long_code"]] == (
        pytest.approx([300, 300])
    )
    assert (results["noisy_link_vs_ldpc"], results["decoy_link_vs_ldpc"]) == (4, 8)
    assert results["ldpc_bits_per_second"] == 187.5
    assert "link" not in results


def test_the_table_has_f_and_the_delayed_link_beside_the_direct_one(drifting, capsys):
    assert run(["bench", "--only", "long-code", "delay"]) == 0
    table = capsys.readouterr().out
    assert table.count("f = 1.") == 2
    assert "8.0×   100% of the rate" in table


@pytest.mark.parametrize("name", suite.LINKS)
def test_each_links_services_read_its_settings(name, tmp_path):
    link = Services(tmp_path, **suite.LINKS[name].settings)
    read = dict(link.settings("channel")) | dict(link.settings("alice"))
    assert suite.LINKS[name].settings.items() <= read.items()


def test_a_decoder_that_leaves_errors_gets_no_speed(monkeypatch):
    corrected = Corrector.corrected
    monkeypatch.setattr(Corrector, "corrected", lambda self: corrected(self)[::-1])
    with pytest.raises(QkeError, match="left errors"):
        reconciliation.reconcile(0.02, 30_000)
