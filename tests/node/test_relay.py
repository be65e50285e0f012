import asyncio
import itertools

import pytest

from qke.common.errors import InputError, KeysNotFound, NoKey, Unauthorised
from support.network_simulation import RING, SIZES, network_of, simulate

LINE = "a-b b-c c-d"
FIXED = {"key_size": 256, "min_key_size": 256, "max_key_size": 256, "max_key_per_request": 1}
COARSE = {"key_size": 352, "min_key_size": 64, "max_key_size": 1024, "max_key_per_request": 20}


def waiting_bits(simulation):
    return {site: store.state.waiting_bits for site, store in simulation.stores.items()}


def test_any_two_sites_of_a_ring_share_keys_that_no_other_can_collect():
    async def scenario(net):
        seen = []
        for master, slave in itertools.permutations("ABCD", 2):
            keys = await net.take(master, slave, 3)
            assert waiting_bits(net) == dict.fromkeys("abcd", 0) | {slave.lower(): 768}
            for other, named in itertools.permutations("ABCD", 2):
                if (other, named) != (slave, master):
                    with pytest.raises(KeysNotFound):
                        await net.get(other, named, keys)
            assert await net.get(slave, master, keys) == keys
            with pytest.raises(KeysNotFound):
                await net.get(slave, master, keys)
            assert len(net.last_path(master.lower())) == 3 - (ord(master) - ord(slave)) % 2
            seen += [key.data for key in keys.values()]
        assert len(set(seen)) == 36

    simulate(scenario)


@pytest.mark.parametrize("sizes", [SIZES, COARSE, FIXED | {"max_key_per_request": 32}])
def test_a_full_request_costs_each_link_at_most_5_percent_more_than_its_bits(sizes):
    async def scenario(net):
        keys = await net.take("A", "D", 128)
        assert await net.get("D", "A", keys) == keys
        for link in net.links.values():
            assert 128 * 256 + 512 <= link.spent <= 1.05 * 128 * 256

    simulate(scenario, LINE, sizes=sizes)


@pytest.mark.parametrize(
    ("sizes", "number", "size"), [(SIZES, 128, 65536), (SIZES, 1, 8), (FIXED, 3, 264)]
)
def test_the_largest_and_the_smallest_requests_are_served(sizes, number, size):
    async def scenario(net):
        keys = await net.take("A", "C", number, size)
        assert [len(key) for key in keys.values()] == [size] * number
        assert await net.get("C", "A", keys) == keys

    simulate(scenario, LINE, sizes=sizes, capacity=1 << 24)


def test_an_unknown_partner_or_a_caller_from_elsewhere_spends_nothing():
    async def scenario(net):
        with pytest.raises(InputError, match="no application 'Z'"):
            await net.take("A", "Z")
        with pytest.raises(Unauthorised):
            net.nodes["a"].admit("B", "C")
        assert not any(link.spent for link in net.links.values())

    simulate(scenario)


def test_partners_at_one_site_spend_no_link_key_and_get_no_epsilon():
    network = network_of("a-b", with_epsilon=["a-b"])
    network.applications.append(network.applications[0].model_copy(update={"name": "A2"}))

    async def scenario(net):
        keys = await net.take("A", "A2")
        assert await net.nodes["a"].collect("A", "A2", list(keys)) == keys
        assert net.events("a", "draw")[0]["has_epsilon"] is False
        assert not net.links["a-b"].spent

    simulate(scenario, network=network)


def test_an_attacked_link_serves_its_pool_and_then_is_avoided_by_all():
    async def scenario(net):
        net.links["b-c"].eve, paths = True, []
        for _ in range(5):
            await net.take("B", "C", 128)
            paths.append(net.last_path("b"))
            await asyncio.sleep(1)
        assert paths == ["bc"] * 3 + ["badc"] * 2
        assert (await net.stock("B", "C")).stored_bits >= 128 * 256
        # A's node has been told, so it wastes no pad on the way to B.
        spent = net.links["a-b"].spent
        await net.take("A", "C", 128)
        assert (net.last_path("a"), net.links["a-b"].spent) == ("adc", spent)
        net.links["b-c"].eve = False
        await asyncio.sleep(2)
        await net.take("B", "C", 128)
        assert net.last_path("b") == "bc"

    simulate(scenario)


@pytest.mark.parametrize(
    "fault",
    [
        lambda net: setattr(net.links["b-c"], "refuses", True),
        lambda net: net.links["b-c"].down.add("c"),
        lambda net: net.links["b-c"].frozen.add("b"),
        lambda net: net.links["b-c"].frozen.add("c"),
    ],
)
def test_a_request_that_meets_a_fault_goes_round_it_with_new_keys(fault):
    async def scenario(net):
        fault(net)
        keys = await net.take("A", "C")
        assert net.last_path("a") == "aedc"
        assert await net.get("C", "A", keys) == keys
        first, second = (hop.parcel for sender, _, hop in net.hops() if sender == "a")
        assert first.path == [*"abc"] and first.key_ids != second.key_ids == list(keys)
        # Only the faulty link is avoided, and B has said so.
        await net.take("A", "B")
        assert net.last_path("a") == "ab"
        spent = net.links["a-b"].spent
        await net.take("A", "C")
        assert net.links["a-b"].spent == spent

    simulate(scenario, "a-b b-c c-d d-e e-a")


def test_with_no_path_the_refusal_names_the_link_and_spends_nothing():
    async def scenario(net):
        net.links["b-c"].eve, net.links["b-c"].pools["b"] = True, 512
        net.links["a-x"].down.add("a")
        await asyncio.sleep(1)
        with pytest.raises(
            NoKey, match=r"^no path from a to d: the link b-c holds too little key$"
        ):
            await net.take("A", "D")
        assert not any(link.spent for link in net.links.values())
        stock = await net.stock("A", "D")
        assert stock.stored_bits == 0 and "b-c" in stock.notes["qke_problem"]
        with pytest.raises(NoKey, match="the link c-d could not carry so large a request"):
            await net.take("D", "A", 128, 1024)
        await net.take("D", "A")

    simulate(scenario, f"{LINE} a-x")


def test_the_status_is_exactly_what_the_weakest_link_can_carry():
    async def scenario(net):
        net.links["b-c"].eve, net.links["b-c"].pools["b"] = True, 50_000
        await asyncio.sleep(1)
        stock = await net.stock("A", "D")
        assert (stock.source_kme_id, stock.target_kme_id) == ("a", "d")
        assert stock.notes["qke_path"] == [*"abcd"]
        await net.take("A", "D", 128)
        with pytest.raises(NoKey):
            await net.take("A", "D", stock.stored_bits // 256 - 127)
        await net.take("A", "D", stock.stored_bits // 256 - 128)

    simulate(scenario, LINE)


def test_a_far_end_that_is_full_refuses_and_no_other_path_is_tried():
    async def scenario(net):
        net.kill("c")
        net.start("c", allowance_bits=1024)
        await asyncio.sleep(2)
        keys = await net.take("A", "C", 4)
        with pytest.raises(NoKey, match="cannot keep more"):
            await net.take("A", "C")
        assert sum(sender == "a" for sender, *_ in net.hops()) == 2
        await net.get("C", "A", keys)
        await net.take("A", "C")

    simulate(scenario)


def test_a_restarted_nodes_adverts_overtake_its_old_ones():
    async def scenario(net):
        for _ in range(5):
            await net.take("B", "C", 128)
            await asyncio.sleep(1)
        net.kill("b")
        net.links["b-c"].eve, net.links["b-c"].pools["b"] = True, 1024
        net.start("b")
        await asyncio.sleep(2)
        assert (await net.stock("A", "D")).stored_bits == 512

    simulate(scenario, LINE)


def test_key_has_an_epsilon_only_if_its_whole_path_requires_one():
    async def scenario(net):
        for slave, has_epsilon in (("B", True), ("C", False), ("D", False)):
            # Only what an application requires is promised of keys that are not yet drawn.
            assert not (await net.stock("A", slave)).requires_epsilon
            keys = await net.take("A", slave)
            path = [*"abcd"[: "ABCD".index(slave) + 1]]
            for site in path:
                event = net.events(site, "draw", "relay")[-1]
                assert (event["path"], event["has_epsilon"]) == (path, has_epsilon)
                assert event["key_IDs"][0].replace("-", "") == next(iter(keys)).hex()

    simulate(scenario, network=network_of(LINE, with_epsilon=["a-b", "c-d"]))


def test_eve_cannot_push_an_application_that_requires_an_epsilon_onto_a_path_without():
    async def scenario(net):
        await net.take("A", "D")
        assert net.last_path("a") == "abcd" and (await net.stock("A", "D")).requires_epsilon
        net.links["b-c"].refuses = True
        for pair in ("AD", "DA"):
            with pytest.raises(NoKey, match="the link d-a does not require an ε"):
                await net.take(*pair)
        assert not net.links["d-a"].spent

    with_epsilon = ["a-b", "b-c", "c-d"]
    simulate(scenario, network=network_of(RING, with_epsilon, needing_epsilon="d"))


def test_a_link_that_denies_the_files_epsilon_is_not_used():
    async def scenario(net):
        net.links["b-c"].extension = None
        await asyncio.sleep(1)
        with pytest.raises(NoKey, match="the link b-c does not require an ε"):
            await net.take("A", "C")
        assert "until require_epsilon is in force" in net.events("b", "problem")[-1]["message"]

    simulate(scenario, network=network_of("a-b b-c", with_epsilon=["a-b", "b-c"]))


@pytest.mark.parametrize(
    ("source_says", "others_say"),
    [({"with_epsilon": ["a-b", "b-c"]}, {"with_epsilon": ["a-b"]}), ({}, {"needing_epsilon": "c"})],
)
def test_a_node_refuses_what_its_own_file_does_not_bear_out(source_says, others_say):
    async def scenario(net):
        net.kill("a")
        net.start("a", network_of("a-b b-c", **source_says))
        await asyncio.sleep(2)
        with pytest.raises(NoKey, match="network file differs"):
            await net.take("A", "C")
        assert not any(waiting_bits(net).values())

    simulate(scenario, network=network_of("a-b b-c", **others_say))
