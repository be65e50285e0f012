"""Helpers for the tests of flows, which use nothing of qke but its public API."""

from qke.testing import MemoryLink


def run_rounds(link, count):
    return [link.run_round() for _ in range(count)]


def stores(link):
    return [(party.pools, party.pool_contents) for party in (link.alice, link.bob)]


def assert_equal_stores(link):
    hers, his = stores(link)
    assert hers == his
    for name in ("preshared_bits_spent", "auth_bits_spent"):
        assert getattr(link.alice, name) == getattr(link.bob, name)
    assert link.alice.status["rounds_in_doubt"] == link.bob.status["rounds_in_doubt"] == 0


def altering(kind, name, change, number=None, **settings):
    """A link that changes one field of each such message, or of the one in that round."""

    def alter(message):
        if message.type == kind and number in (None, message.round):
            return message.replace(**{name: change(message.fields[name])})
        return message

    link = MemoryLink(**settings)
    link.intercept(alter)
    return link


def flipped(data):
    return bytes([data[0] ^ 1]) + data[1:]
