import random
from itertools import pairwise

import pytest
from scipy.sparse import csgraph, lil_array

from qke.common.errors import NoKey
from qke.node.messages import Advert, LinkState
from qke.node.routing import Routes
from support.network_simulation import RING, network_of


def routes_with(network, bits):
    routes = Routes(network)
    for site, neighbours in network.neighbours.items():
        links = [
            LinkState(neighbour=each, bits=bits(site, each), capacity_bits=9999, fault=None)
            for each in neighbours
        ]
        routes.learn(Advert(site=site, serial=0, links=links))
    return routes


def test_paths_among_1000_sites_are_as_short_as_scipys():
    chance, count = random.Random(0), 1000
    pairs = {(chance.randrange(max(0, site - 40), site), site) for site in range(1, count)}
    pairs |= {tuple(sorted(chance.sample(range(count), 2))) for _ in range(500)}
    network = network_of(" ".join(f"s{a}-s{b}" for a, b in sorted(pairs)))
    has_key = lil_array((count, count))
    for a, b in sorted(pairs):
        has_key[a, b], has_key[b, a] = chance.random() < 0.75, chance.random() < 0.75
    routes = routes_with(network, lambda a, b: 768 if has_key[int(a[1:]), int(b[1:])] else 767)
    distances, refusals = csgraph.shortest_path(has_key.tocsr(), unweighted=True), 0
    for _ in range(300):
        source, target = chance.sample(range(count), 2)
        try:
            path = [int(site[1:]) for site in routes.find(f"s{source}", f"s{target}", 768)]
        except NoKey as error:
            assert distances[source, target] == float("inf") and "the link s" in str(error)
            refusals += 1
        else:
            assert (path[0], path[-1], len(path) - 1) == (source, target, distances[source, target])
            assert all(has_key[step] for step in pairwise(path))
    assert 20 < refusals < 200


def test_a_refusal_names_each_link_that_is_in_the_way():
    routes = routes_with(network_of(RING), lambda a, b: 0 if a + b in ("bc", "ad") else 900)
    with pytest.raises(NoKey, match=r"the link d-a holds .*; the link b-c holds too little key$"):
        routes.find("a", "c", 768)


def test_of_two_adverts_with_one_serial_all_nodes_keep_the_same():
    network = network_of("a-b")
    adverts = [routes_with(network, lambda *_, n=n: n).adverts["a"] for n in (1, 2)]
    verdicts = []
    for known, heard in (adverts, adverts[::-1], adverts[:1] * 2):
        (routes := Routes(network)).learn(known)
        verdicts.append(routes.is_news(heard))
    assert verdicts == [True, False, False]
    assert not routes.is_news(Advert(site="stranger", serial=9, links=[]))
