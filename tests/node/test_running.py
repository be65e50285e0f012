"""A ring of four real nodes. Three links are qke's, and rome-paris is another vendor's."""

import base64
import itertools
import json
import random
import shutil
import threading
import time
import urllib.error
import urllib.request
from collections import Counter
from contextlib import ExitStack
from http.client import HTTPException

import pytest
from etsi_qkd_014_client import QKD014Client
from qkdsec.client import ETSI014Client

from qke.node.network import read_network
from qke.testing import RunningNetwork
from support.node_tap import tapping
from support.other_vendor import VendorLink
from support.services import qke, wait_until

pytestmark = pytest.mark.slow
SITES = ("paris", "lyon", "nice", "rome")


@pytest.fixture(scope="module")
def ring():
    links = "paris-lyon,lyon-nice,nice-rome,rome-paris"
    ring = RunningNetwork(links, round_bits=1 << 17, pool_capacity_bits=1 << 18)
    ring.vendor, ring.hops = VendorLink(), []
    home, link = (
        ring.folder / "links" / "rome-paris",
        read_network(ring.folder / "network.toml").links[3],
    )
    with ExitStack() as stack:
        stack.enter_context(pytest.MonkeyPatch.context()).setenv("no_proxy", "*")
        for role, end in zip(("alice", "bob"), link.ends, strict=True):
            files = (home / role / name for name in (f"{role}.crt", f"{role}.key", "ca.crt"))
            stack.enter_context(ring.vendor.serving(end.api, *files))
        shutil.rmtree(home)
        for site in SITES:
            stack.enter_context(tapping(ring.folder, site, ring.hops))
        yield stack.enter_context(ring)


def call(ring, site, partner, route, body=None):
    """The status and the JSON, with the standard library's client."""
    endpoint = ring.sites[site]
    url, data = (
        f"{endpoint.url}/api/v1/keys/{partner}-app/{route}",
        body and json.dumps(body).encode(),
    )
    try:
        with urllib.request.urlopen(
            url, data, timeout=30, context=endpoint.ssl_context()
        ) as answer:
            return answer.status, json.load(answer)
    except urllib.error.HTTPError as answer:
        return answer.status, json.load(answer)


def take(ring, site, partner, number=1):
    """It waits for a pool to fill."""

    def attempt():
        status, answer = call(ring, site, partner, "enc_keys", {"number": number})
        assert status in (200, 503), answer
        return answer.get("keys")

    return wait_until(attempt, 60)


def get(ring, site, partner, keys):
    ids = [{"key_ID": key["key_ID"]} for key in keys]
    return call(ring, site, partner, "dec_keys", {"key_IDs": ids})


def wait_for_stock(ring, site, neighbour):
    """Until their own link can pay for a full request."""

    def has_stock():
        status = call(ring, site, neighbour, "status")[1]
        is_direct = status["status_extension"].get("qke_path") == [site, neighbour]
        return is_direct and status["stored_key_count"] >= 128

    wait_until(has_stock, 60)


def path_of(ring, keys):
    def found():
        draws = (each for each in ring.events if each["event"] == "draw")
        return [each["path"] for each in draws if keys[0]["key_ID"] in each["key_IDs"]]

    return wait_until(found, 30)[0]


def test_any_two_sites_share_unique_keys_that_no_other_can_collect(ring):
    seen = set()
    for master, slave in itertools.permutations(SITES, 2):
        keys = take(ring, master, slave, 2)
        for other in set(SITES) - {master, slave}:
            assert get(ring, other, master, keys)[0] == get(ring, other, slave, keys)[0] == 400
        assert get(ring, master, slave, keys)[0] == 400
        assert get(ring, slave, master, keys) == (200, {"keys": keys})
        assert get(ring, slave, master, keys)[0] == 400
        seen |= {key["key"] for key in keys}
    assert len(seen) == 24


def test_an_unknown_partner_is_refused_before_any_hop(ring):
    hops = len(ring.hops)
    status, answer = call(ring, "paris", "oslo", "enc_keys")
    assert (status, len(ring.hops)) == (400, hops) and "oslo-app" in answer["message"]


def test_outside_clients_pass_unchanged_at_both_ends(ring):
    paris, nice = ring.sites["paris"], ring.sites["nice"]
    near = QKD014Client(
        paris.url.removeprefix("https://"), *map(str, (paris.cert, paris.key, paris.ca))
    )
    pair = (str(nice.cert), str(nice.key))
    with ETSI014Client(nice.url, client_cert=pair, verify=str(nice.ca)) as far:
        code, status = near.get_status("nice-app")
        assert (code, status.source_kme_id, status.target_kme_id) == (200, "paris", "nice")
        assert far.status("paris-app").stored_key_count > 0
        (drawn,) = near.get_key("nice-app")[1].keys
        (collected,) = far.get_dec_keys("paris-app", key_ids=[drawn.key_id])
        assert collected.key == base64.b64decode(drawn.key)
        (drawn,) = far.get_enc_keys("paris-app")
        (collected,) = near.get_key_with_key_IDs("nice-app", [drawn.key_id])[1].keys
        assert base64.b64decode(collected.key) == drawn.key


def test_a_full_request_costs_either_kind_of_link_512_bits_more(ring):
    def spent():
        draws = (each for each in ring.events if each["service"] == "paris-lyon/alice")
        return sum(sum(each["sizes"]) for each in draws if each["event"] == "draw")

    before = spent(), ring.vendor.spent_bits
    for partner in ("lyon", "rome"):
        wait_for_stock(ring, "paris", partner)
        keys = take(ring, "paris", partner, 128)
        assert path_of(ring, keys) == ["paris", partner]
        assert get(ring, partner, "paris", keys) == (200, {"keys": keys})
    assert (spent() - before[0], ring.vendor.spent_bits - before[1]) == (128 * 256 + 512,) * 2


def test_the_keys_command_finds_each_applications_node(ring):
    taken = qke("keys", "take", ring.folder, "--app=lyon-app", "--for=rome-app").stdout
    key_id = taken.split()[0]
    assert key_id in qke("keys", "waiting", ring.folder, "--for=rome-app").stdout
    assert (
        qke("keys", "get", ring.folder, key_id, "--app=rome-app", "--from=lyon-app").stdout == taken
    )


def test_keys_go_round_eve_once_her_links_pool_is_dry(ring):
    wait_for_stock(ring, "paris", "lyon")
    ring.set("paris-lyon", eve=1)
    paths = []
    while len(paths) < 40 and ["paris", "rome", "nice", "lyon"] not in paths:
        keys = take(ring, "paris", "lyon", 128)
        assert get(ring, "lyon", "paris", keys) == (200, {"keys": keys})
        paths.append(path_of(ring, keys))
    assert (paths[0], len(paths[-1])) == (["paris", "lyon"], 4)

    ring.kill("rome")
    wait_until(
        lambda: "out of touch" in call(ring, "paris", "lyon", "enc_keys?number=128")[1]["message"]
    )
    status, answer = call(ring, "paris", "lyon", "enc_keys?number=128")
    assert status == 503 and "the link paris-lyon " in answer["message"]
    ring.set("paris-lyon", eve=0)
    assert path_of(ring, take(ring, "paris", "lyon", 128)) == ["paris", "lyon"]
    ring.start("rome")


def test_kills_reuse_no_pad_and_lose_or_repeat_no_key(ring, pytestconfig):
    kills, chance, stop = (
        pytestconfig.getoption("network_kills"),
        random.Random(0),
        threading.Event(),
    )
    returned, delivered, struck, wrong = [], [], set(), []

    def collect(master, slave, keys):
        try:
            status, answer = get(ring, slave, master, keys)
        except (OSError, HTTPException) as error:
            # urllib wraps what happens before the request has gone out.
            if not isinstance(error, urllib.error.URLError):
                struck.add(keys[0]["key_ID"])
            return
        if status == 200:
            (delivered if answer["keys"] == keys else wrong).append(keys[0]["key_ID"])

    def use(chance):
        while not stop.wait(0.02):
            master, slave = chance.sample(SITES, 2)
            try:
                answer = call(ring, master, slave, "enc_keys", {"number": chance.randint(1, 4)})[1]
            except (OSError, HTTPException):
                continue
            if "keys" in answer:
                returned.append((master, slave, answer["keys"]))
                collect(*chance.choice(returned[-5:]))

    users = [threading.Thread(target=use, args=[random.Random(seed)]) for seed in range(3)]
    parties = [name for name in ring.services if name.endswith(("/alice", "/bob"))]
    for user in users:
        user.start()
    try:
        for count in range(kills):
            time.sleep(chance.uniform(0.1, 0.5))
            ring.kill(victim := chance.choice(parties if count % 2 else SITES))
            ring.start(victim)
    finally:
        stop.set()
        for user in users:
            user.join()
    for request in returned:
        collect(*request)

    assert len(returned) > kills and not wrong
    assert len(set(delivered)) == len(delivered)
    lost = {keys[0]["key_ID"] for *_, keys in returned} - set(delivered)
    assert lost <= struck
    keys = {key["key_ID"]: base64.b64decode(key["key"]) for *_, keys in returned for key in keys}
    assert len(set(keys.values())) == len(keys)
    # The tap has each hop's ciphertext, and so the pad of every key that was returned.
    link_keys, pads = Counter(), Counter()
    by_id = {key_id.replace("-", ""): int.from_bytes(key) for key_id, key in keys.items()}
    for hop in ring.hops:
        link_keys.update(hop["link_key_ids"])
        for at, key_id in enumerate(hop["parcel"]["key_ids"]):
            if key := by_id.get(key_id.hex()):
                pads[key ^ int.from_bytes(hop["ciphertext"][32 * at : 32 * at + 32])] += 1
    assert len(pads) >= len(keys) and 0 not in pads
    assert max(pads.values()) == max(link_keys.values()) == 1
    print(
        f"{kills} kills, {len(returned):,} requests, {len(keys):,} keys, {len(pads):,} pads; "
        f"{len(struck)} dec_keys struck, which lost {len(lost)} requests"
    )
