"""Real processes, behind a relay that cuts the link at one tag after another."""

import itertools

import pytest

from qke.common.keys.state import TAG_KEY_BITS
from qke.common.protocol.messages import Commit, Tag
from support.consumer import pools
from support.cutting import CuttingRelay, record_sizes
from support.services import PATIENCE, Services, wait_until


@pytest.mark.slow
def test_cuts_at_the_tags_cost_no_preshared_key(request, tmp_path):
    cuts = request.config.getoption("cuts")
    places = [("alice", record_sizes("alice", Tag)), ("bob", record_sizes("bob", Commit))]
    targets = itertools.islice(itertools.cycle(places), cuts)
    settings = {"code": "EG1(2,4)", "qber": 0.01, "round_bits": 10_000, "round_interval": 0.05}
    with (
        Services(tmp_path, 10_000, pool_capacity_bits=1 << 30, **settings) as link,
        # After a connection that has lasted a second, Alice dials again without backing off.
        CuttingRelay(link.ports.bob, targets, least_seconds=1.1 * (cuts > 10)) as relay,
    ):
        link.start("channel"), link.start("bob"), link.start("alice", f"--bob={relay.address}")
        for count in range(1, cuts + 1):
            wait_until(lambda count=count: relay.cuts >= count)
            if count % 25 == 0:
                void = link.status("alice")["totals"]["rounds_void"]
                print(f"{count} cuts, {void} void rounds", flush=True)
        last_round = link.status("alice")["last_round"]
        wait_until(lambda: link.status("alice")["last_round"] > last_round + 3)
        resumed = link.log("alice").count("committed after reconnecting")
        # One more greeting settles the rounds that Alice leaves in doubt as she stops.
        assert link.stop("alice") == 0
        assert link.start("alice", "--rounds", 1).wait(PATIENCE) == 0

    assert resumed >= cuts, "the relay did not hit the tags"
    assert pools(link, "alice") == pools(link, "bob")
    for role in ("alice", "bob"):
        totals = link.status(role)["totals"]
        committed = totals["rounds"] - totals["rounds_aborted"]
        assert totals["auth_bits_spent"] == TAG_KEY_BITS * committed
        assert totals["rounds_void"] == totals["refilled_bits"] == 0
    print(f"{cuts} cuts: {resumed} rounds in doubt, all committed, of {committed}. None is void.")
