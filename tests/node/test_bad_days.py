"""A ring of nodes under random kills, cuts, frozen links and tampering."""

import asyncio
from collections import Counter

from qke.common.errors import KeysNotFound, NoKey
from qke.common.keys.state import Selection
from support.network_simulation import simulate

SECONDS = 6


async def use(net, returned, delivered, struck):
    """Applications that collect some keys at once, some twice, and some only at the end."""
    while net.is_bad_day:
        master, slave = net.chance.sample("ABCD", 2)
        await asyncio.sleep(net.chance.uniform(0, 0.2))
        try:
            keys = await net.take(master, slave, net.chance.choice([1, 1, 2, 9]))
        except (NoKey, ConnectionError):
            continue
        returned.append((master, slave, keys))
        for _ in range(net.chance.randrange(3)):
            await collect(net, net.chance.choice(returned[-3:]), delivered, struck)


async def collect(net, request, delivered, struck):
    master, slave, keys = request
    try:
        assert await net.get(slave, master, keys) == keys
        delivered.update(keys.keys())
    except ConnectionResetError:
        struck.update(keys)
    except (KeysNotFound, ConnectionRefusedError):
        pass


async def harm(net):
    chance = net.chance
    await asyncio.sleep(chance.uniform(0, SECONDS))
    link = chance.choice(list(net.links.values()))
    site, pause = chance.choice(link.sites), chance.choice([0.01, 0.3, 1.5])
    match chance.choice(["kill", "kill", "down", "frozen", "cut", "eve"]):
        case "kill" if site in net.nodes:
            net.kill(site)
            await asyncio.sleep(pause)
            net.start(site)
        case "down" | "frozen" as state:
            getattr(link, state).add(site)
            await asyncio.sleep(pause)
            getattr(link, state).discard(site)
        case "cut":
            net.sockets[tuple(link.sites)].cut()
        case "eve":
            link.eve = True
            await asyncio.sleep(3 * pause)
            link.eve = False


def meddle(net):
    def tamper(sender, receiver, message):
        if message.type not in ("hop", "confirmation") or net.chance.random() > 0.01:
            return message
        earlier = [each for *_, each in net.sent if each.type == message.type]
        altered = message.model_copy(update={"tag": bytes(16)})
        replayed = net.chance.choice(earlier).model_copy(update={"number": message.number})
        return net.chance.choice([None, altered, replayed])

    return tamper


def check_pads(net, returned):
    """From the wire and the links alone, and with none of the nodes' code."""
    keys = {next(iter(keys)): b"".join(key.data for key in keys.values()) for *_, keys in returned}
    used, paths = Counter(), {}
    for sender, receiver, hop in net.hops():
        used.update(hop.link_key_ids)
        made = net.links[net.network.neighbours[sender][receiver].name].made
        pad = b"".join(made[key_id] for key_id in hop.link_key_ids)[64:]
        plain = bytes(a ^ b for a, b in zip(hop.ciphertext, pad, strict=True))
        assert keys.setdefault(hop.parcel.key_ids[0], plain) == plain
        assert paths.setdefault(plain, hop.parcel.path) == hop.parcel.path
    assert max(used.values()) == 1


async def bad_day(net):
    returned, delivered, struck = [], Counter(), set()
    honest, net.tamper, net.is_bad_day = net.tamper, meddle(net), True
    users = [asyncio.create_task(use(net, returned, delivered, struck)) for _ in range(4)]
    await asyncio.gather(*(harm(net) for _ in range(10)))
    net.tamper, net.is_bad_day = honest, False
    await asyncio.gather(*users)
    # A hop that was dropped leaves a gap in the numbers, at which the next would end the line.
    for socket in net.sockets.values():
        socket.cut()
    await asyncio.sleep(13)
    for request in returned:
        await collect(net, request, delivered, struck)

    ids = [key_id for *_, keys in returned for key_id in keys]
    bits = {key.data for *_, keys in returned for key in keys.values()}
    assert len(set(ids)) == len(bits) == len(ids)
    assert set(delivered.values()) <= {1}
    assert set(ids) - struck <= delivered.keys()
    check_pads(net, returned)
    for site, store in net.stores.items():
        assert {key.slave for key in store.waiting.select(Selection(), 10**6)} <= {site.upper()}
    # Once the harm has ended, each link serves again.
    for master, slave in ("AB", "BC", "CD", "DA", "BA", "CB", "DC", "AD"):
        await net.take(master, slave)
        assert net.last_path(master.lower()) == (master + slave).lower()
    return len(ids), [each[2] for each in net.sent]


def test_no_pad_is_reused_and_every_returned_key_is_delivered_once(pytestconfig):
    count = pytestconfig.getoption("network_schedules")
    keys = 0
    for seed in range(count):
        try:
            keys += simulate(bad_day, seed=seed, capacity=1 << 14, redelivers=seed % 4 == 0)[0]
        except Exception as error:
            error.add_note(f"with the seed {seed}")
            raise
    print(f"{count} schedules, {keys:,} keys")
    assert keys > 100 * count


def test_a_seed_replays_the_same_frames():
    assert simulate(bad_day, seed=1) == simulate(bad_day, seed=1)
