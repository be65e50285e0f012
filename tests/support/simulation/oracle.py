"""Judges the invariants of docs/faults.md from the bits themselves.

It never reads a store's state or offsets. It keeps its own copy of all the key that was ever
agreed, and finds in that copy, by content, whatever a party uses or still holds.
"""

import re
from collections import Counter
from dataclasses import dataclass

from qke.common.bits import Bits
from qke.common.keys.state import POOLS
from qke.common.protocol import messages
from support.simulation.disk import spelled

ROLES = ("alice", "bob")
OTHER = {"alice": "bob", "bob": "alice"}
_TAG_KEYS = 512
# A long run, as digits, hex, base64, a list or Python's bytes.
_LIKE_BITS = re.compile(r"[A-Za-z0-9+/]{20}|(\\x[0-9a-f]{2}.{0,4}){9}|(\d+,? ){8}")


class Violation(AssertionError):
    def __init__(self, invariant, problem):
        super().__init__(f"invariant {invariant}: {problem}")
        self.invariant = invariant


def require(condition, invariant, problem):
    if not condition:
        raise Violation(invariant, problem)


@dataclass
class Sealing:
    """What went into a party's tags for one round."""

    tag_keys: bytes
    kappa: bytes
    shares: dict
    tags: tuple
    round: int
    was_tried: bool = False


class Oracle:
    def __init__(self, disks, kappa_a_block):
        self.agreed_rounds = 0
        self.was_tampered_with = False
        self.planned_refill = None
        self.refills = Counter()
        self.uncollected = {role: {} for role in ROLES}
        self.spent = {role: dict.fromkeys(POOLS, 0) for role in ROLES}
        self._confirmed_rounds = 0  # of those agreed, the ones that Alice has been told of
        self._disks = disks
        self._kappa_a_block = kappa_a_block
        self._agreed = disks["bob"].pools()
        self._held = {role: disks[role].pools() for role in ROLES}
        self._used = dict.fromkeys(POOLS, 0)  # where the latest use of each pool ended
        self._asked = dict.fromkeys(ROLES, 0)
        self._answered_to = 0  # where the keys of Bob's latest tag ended
        self._heard = dict.fromkeys(ROLES)
        self._sealing = dict.fromkeys(ROLES)  # until its transaction ends
        self._last_sealed = {}
        self._her_tags = set()
        self._last_agreed = None
        self._staged = {role: [] for role in ROLES}  # written down, and not committed by Bob
        self._unheard = dict.fromkeys(POOLS, 0)  # what a refill has added at Bob alone
        self._files = {role: {} for role in ROLES}
        self._original = {}
        self._passed = {}

    def state(self):
        """What a recovery has to mend: who has spent more of each pool, and what is in doubt."""
        hers, his = self.spent["alice"], self.spent["bob"]
        ahead = [(hers[pool] > his[pool]) - (hers[pool] < his[pool]) for pool in POOLS]
        unconfirmed = self.agreed_rounds - self._confirmed_rounds
        return (*ahead, *map(len, self._staged.values()), unconfirmed, any(self._unheard.values()))

    def hears(self, role, message):
        self._heard[role], self._sealing[role] = message, None
        self.planned_refill = None

    def seals(self, role, tag_keys, ready, key, tags):
        rest, shares = spelled(key), {}
        for pool in POOLS:
            shares[pool], rest = rest[: ready.shares.of(pool)], rest[ready.shares.of(pool) :]
        kappa = self._disks[role].kappa_read
        self._sealing[role] = Sealing(spelled(tag_keys), kappa, shares, tags, ready.round)

    def is_given(self, role, check, data):
        """A file of the users' own key has gone into a store."""
        self._files[role][check] = spelled(Bits(data, 8 * len(data)))

    def wrote(self, role):
        """A transaction has become durable."""
        heard, sealing, before = self._heard[role], self._sealing[role], self._held[role]
        held = self._held[role] = self._disks[role].pools()
        self._sealing[role], tried = None, None
        if sealing:
            self._last_sealed[role] = sealing
            self._staged[role].append(sealing)
            if role == "alice":
                # From now on a greeting may carry it.
                self._use("tags", sealing.tag_keys, 2, "a tag key")
                self._her_tags.add(sealing.tags[0])
        elif role == "bob":
            tried = self._bob_wrote(heard)
        elif isinstance(heard, messages.Welcome):
            self._staged[role].clear()
            self._confirmed_rounds, self._unheard = self.agreed_rounds, dict.fromkeys(POOLS, 0)
        elif isinstance(heard, messages.Commit):
            self._confirmed_rounds += 1
        elif self._starts_step_7_of_original(heard) and held["kappa"] != before["kappa"]:
            self._use_kappa(self._disks[role].kappa_read, self._original[heard.round])
        for pool in POOLS:
            whole = self._agreed[pool]
            if role == "alice" and self._unheard[pool]:
                whole = whole[: -self._unheard[pool]]
            whole += b"".join(each.shares[pool] for each in self._staged[role])
            require(whole.endswith(held[pool]), 4, f"{role}'s {pool} pool is not the agreed key")
            self._account(role, pool, len(whole) - len(held[pool]))
        if sealing and role == "alice":
            require(sealing.tag_keys not in held["tags"], 2, "a tag is ready, and its key unspent")
        require(not tried or tried.tag_keys not in held["tags"], 2, "a forger has another try")

    def _bob_wrote(self, heard):
        """The round whose tag he found wrong, if any."""
        staged, planned, self.planned_refill = self._staged["bob"], self.planned_refill, None
        if isinstance(heard, messages.Tag) and staged and not staged[0].was_tried:
            if heard.tag != staged[0].tags[0]:
                staged[0].was_tried = True
                return staged[0]
            self._agree()
        elif isinstance(heard, messages.Hello):
            while staged and not staged[0].was_tried and staged[0].tags[0] in heard.tags:
                self._agree()
            staged.clear()
            if planned:
                self._refill(planned)
        return None

    def _refill(self, planned):
        pieces = []
        for check in planned.added:
            file = self._files["bob"].pop(check, None)
            is_shared = file and file == self._files["alice"].get(check)
            require(is_shared, 4, "added key serves that only one party has")
            # The first 128 bits have masked the check, which is public.
            cut = 128 + (len(file) - 128) // 1024 * _TAG_KEYS
            pieces += [("tags", file[128:cut]), ("kappa", file[cut:])]
            require(file[-128:] not in self._held["bob"]["added"], 3, "added key is held twice")
        for move in planned.moves:
            bits = self._agreed[move.source][move.offset : move.offset + move.bits]
            is_new = move.offset >= max(self._used[move.source], self.spent["alice"][move.source])
            require(is_new, 3, "a refill takes key that has served")
            self._used[move.source] = end = move.offset + move.bits
            is_gone = len(self._held["bob"][move.source]) <= len(self._agreed[move.source]) - end
            require(is_gone, 3, "a refill leaves its key in the pool")
            self._asked[move.source] += move.bits
            pieces.append((move.target, bits))
        for pool, bits in pieces:
            self._agreed[pool] += bits
            self._unheard[pool] += len(bits)
        self.refills.update(["refill"] * bool(planned.moves) + ["adoption"] * len(planned.added))

    def sends(self, role, message):
        match message:
            case messages.Proposal(terms=terms):
                self._original[message.round] = terms.protocol == "original" and terms.blocks
            case messages.Acceptance():
                self._passed[message.round] = 0
            case messages.Passed(blocks=blocks):
                self._passed[message.round] = int.from_bytes(blocks).bit_count()
            case messages.Syndromes() if self._original[message.round]:
                erased = self.spent[role]["kappa"] >= self._used["kappa"]
                mask = self._disks[role].kappa_read
                require(erased and mask not in self._held[role]["kappa"], 3, "a mask is unspent")
            case messages.Tag() | messages.Commit():
                self._check_tag(role, message.tag)
            case messages.Hello(tags=tags):
                require(set(tags) <= self._her_tags, 2, "a greeting holds a new tag")
            case messages.Draw(orders=orders):
                self._asked[role] += sum(order.size * len(order.key_ids) for order in orders)
            case messages.Abort(detail=detail):
                self.says(detail)

    def says(self, text):
        require(not _LIKE_BITS.search(text), 6, f"this may hold secret bits: {text}")

    def delivers(self, master, key_id, key):
        end = self._use(master, spelled(key), 3, "a delivered key")
        require(self.spent[master][master] >= end, 3, "a delivered key is still in the pool")
        slave = OTHER[master]
        waiting = self._disks[slave].waiting_keys()
        require(waiting.get(key_id) == key.data, 4, f"{slave} lacks a key")
        self.uncollected[slave][key_id] = key

    def hands_over(self, slave, key_id, key):
        require(key_id in self.uncollected[slave], 3, "a key was collected twice")
        require(self.uncollected[slave].pop(key_id) == key, 4, "the two copies of a key differ")
        is_gone = key_id not in self._disks[slave].waiting_keys()
        require(is_gone, 3, "a collected key is still stored")

    def stores_agree(self):
        hers, his = self._held["alice"], self._held["bob"]
        require(all(hers[pool] == his[pool] for pool in POOLS), 4, "the stores differ")
        is_lossless = self.spent["alice"]["tags"] == _TAG_KEYS * self.agreed_rounds
        require(is_lossless or self.was_tampered_with, 10, "a mere cut or crash cost tag keys")

    def rests(self, role):
        """A party has asked for more preshared key."""
        held = self._held[role]
        pool_bits = len(held["alice"]) + len(held["bob"])
        lacks_kappa = len(held["kappa"]) + pool_bits < self._kappa_a_block
        lacks_tags = len(held["tags"]) + pool_bits < _TAG_KEYS
        require(lacks_tags or lacks_kappa, 10, f"{role} gives up with key in the pool")

    def _agree(self):
        sealing, hers = self._staged["bob"].pop(0), self._staged["alice"]
        is_shared = hers and hers.pop(0).shares == sealing.shares
        require(is_shared, 4, "Bob committed key that Alice lacks")
        self._use_kappa(sealing.kappa, self._passed[sealing.round])
        for pool in POOLS:
            self._agreed[pool] += sealing.shares[pool]
        self.agreed_rounds += 1
        self._last_agreed = sealing

    def _use_kappa(self, kappa, blocks):
        require(len(kappa) == self._kappa_a_block * blocks, 1, "a dropped block took κ")
        start = self._used["kappa"]
        require(self._use("kappa", kappa, 3, "κ") == start + len(kappa), 1, "κ was skipped")

    def _use(self, pool, bits, invariant, what):
        """Pools are used in order, so a use must lie wholly after the one before."""
        start = self._agreed[pool].find(bits, self._used[pool])
        if start < 0:
            known = any(bits in agreed for agreed in self._agreed.values())
            require(known, 4, f"{what} was never agreed")
            raise Violation(invariant, f"{what} has served before, or is from another pool")
        self._used[pool] = start + len(bits)
        return self._used[pool]

    def _check_tag(self, role, tag):
        sealing = self._last_sealed[role] if role == "alice" else self._last_agreed
        require(sealing and tag == sealing.tags[ROLES.index(role)], 2, "a tag of unknown origin")
        if role == "alice":
            end = self._used["tags"]
        else:
            start = self._agreed["tags"].find(sealing.tag_keys, self._answered_to)
            require(start >= 0, 2, "a tag key has served before")
            end = self._answered_to = start + _TAG_KEYS
        require(self.spent[role]["tags"] >= end, 2, "a tag left before its key was spent")

    def _account(self, role, pool, spent):
        before, self.spent[role][pool] = self.spent[role][pool], spent
        require(spent >= before, 2 if pool == "tags" else 3, f"spent key is back in {pool}")
        if pool == "kappa":
            require(spent <= self._used[pool], 1, f"{role} spent κ that made no key")
        elif pool != "tags":
            require(spent <= self._asked[pool], 4, f"{role} lost key that nobody drew")
        elif spent > max(before, self.spent[OTHER[role]][pool]):
            last = messages.Ready if role == "alice" else messages.Tag
            due = isinstance(self._heard[role], last) and spent == before + _TAG_KEYS
            require(due, 1, f"{role} spent tag keys before the end of step 10")

    def _starts_step_7_of_original(self, message):
        return isinstance(message, messages.SampleReply) and self._original.get(message.round)
