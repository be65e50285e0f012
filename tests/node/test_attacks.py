"""Eve has broken TLS between two nodes. She does not have their link's key."""

import asyncio

import pytest

from qke.common.errors import NoKey
from qke.node import messages
from support.network_simulation import network_of, simulate

# A link that hands a key out twice breaks the standard, and leaves only our own checks.
either_link = pytest.mark.parametrize("redelivers", [False, True])


def flipped(data):
    return bytes([data[0] ^ 1]) + data[1:]


def changed(message, **fields):
    return message.model_copy(update=fields)


def parcel_with(**fields):
    return lambda hop: changed(hop, parcel=changed(hop.parcel, **fields))


def kept(net):
    return sum(store.state.waiting_bits for store in net.stores.values())


def on(kind, ends, change):
    def tamper(sender, receiver, message):
        return change(message) if (message.type, sender + receiver) == (kind, ends) else message

    return tamper


@pytest.mark.parametrize(
    "change",
    [
        lambda hop: changed(hop, ciphertext=flipped(hop.ciphertext)),
        lambda hop: changed(hop, ciphertext=hop.ciphertext[:32]),
        lambda hop: changed(hop, ciphertext=hop.ciphertext * 2),
        lambda hop: changed(hop, tag=flipped(hop.tag)),
        lambda hop: changed(hop, link_key_ids=hop.link_key_ids[::-1]),
        lambda hop: changed(hop, link_key_ids=hop.link_key_ids[:1]),
        lambda hop: changed(hop, milliseconds=1),
        lambda hop: parcel_with(key_ids=hop.parcel.key_ids[::-1])(hop),
        parcel_with(slave="B", path=["a", "b"]),
        parcel_with(slave="A"),
        parcel_with(master="C"),
        parcel_with(path=["x"]),
        parcel_with(size=128),
        parcel_with(has_epsilon=False),
    ],
)
def test_an_altered_hop_is_refused_by_its_tag(change):
    async def scenario(net):
        net.tamper = on("hop", "ab", change)
        with pytest.raises(NoKey, match="the link a-b carried a message whose tag failed"):
            await net.take("A", "C", 2)
        assert not kept(net) and not net.links["b-c"].spent

    sizes = {"key_size": 256, "min_key_size": 256, "max_key_size": 256, "max_key_per_request": 9}
    simulate(scenario, network=network_of("a-b b-c", ["a-b", "b-c"]), sizes=sizes)


@either_link
@pytest.mark.parametrize("how", ["as it was", "renumbered", "on a new connection"])
def test_a_replayed_hop_revives_no_key(how, redelivers):
    async def scenario(net):
        await net.get("C", "A", await net.take("A", "C"))
        hop, spent = net.hops()[0][2], net.links["b-c"].spent
        if how == "on a new connection":
            net.sockets["a", "b"].cut()
            await asyncio.sleep(1)
        hop = changed(hop, number=1) if how == "renumbered" else hop
        socket, count = net.sockets["b", "a"], len(net.sent)
        socket.inbox.put_nowait(messages.encode(hop))
        await asyncio.sleep(1)
        answers = [message.type for *_, message in net.sent[count:]]
        assert "refusal" in answers or not socket.is_open
        assert "confirmation" not in answers
        assert not kept(net) and net.links["b-c"].spent == spent

    simulate(scenario, "a-b b-c", redelivers=redelivers)


@pytest.mark.parametrize("receiver", [("d", "a"), ("a", "b"), ("b", "c")])
def test_a_hop_that_is_misdirected_or_reflected_is_refused(receiver):
    async def scenario(net):
        def divert(hop):
            # Even if that link's key service gave the same key.
            link = net.links[net.network.neighbours[receiver[0]][receiver[1]].name]
            link.made |= net.links["a-b"].made
            link.waiting |= dict.fromkeys(hop.link_key_ids, receiver[1])
            net.sockets[receiver].inbox.put_nowait(messages.encode(hop))

        net.tamper = on("hop", "ab", divert)
        taking = asyncio.create_task(net.take("A", "B"))
        await asyncio.sleep(1)
        assert "tag failed" in net.events(receiver[0], "problem")[-1]["message"]
        assert not kept(net) and not taking.done()
        taking.cancel()

    simulate(scenario)


@pytest.mark.parametrize("forge", ["guessed", "the hop's own", "an earlier one"])
def test_a_forged_confirmation_returns_no_key(forge):
    async def scenario(net):
        await net.get("B", "A", await net.take("A", "B"))
        (earlier,) = (message for *_, message in net.sent if message.type == "confirmation")

        def answer(hop):
            tag = {"guessed": bytes(16), "the hop's own": hop.tag}.get(forge, earlier.tag)
            forged = messages.Confirmation(number=hop.number, tag=tag)
            net.sockets["a", "b"].inbox.put_nowait(messages.encode(forged))

        net.tamper = on("hop", "ab", answer)
        with pytest.raises(NoKey, match="tag failed"):
            await net.take("A", "B")

    simulate(scenario, "a-b")


def test_a_lost_confirmation_returns_no_key_within_a_clients_patience():
    async def scenario(net):
        net.tamper, clock = (
            on("confirmation", "dc", lambda _: None),
            asyncio.get_running_loop().time,
        )
        start = clock()
        with pytest.raises(NoKey, match="the link c-d led to no answer in time"):
            await net.take("A", "D")
        assert clock() - start < 5

    simulate(scenario, "a-b b-c c-d")


def test_a_refusal_that_blames_no_link_of_the_path_falls_on_its_own():
    async def scenario(net):
        lie = messages.Refusal(number=0, link=7, fault="refusing")
        net.tamper = on("confirmation", "ba", lambda _: lie)
        with pytest.raises(NoKey, match="the link a-b refuses"):
            await net.take("A", "C")

    simulate(scenario, "a-b b-c")
