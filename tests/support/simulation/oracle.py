"""Judges the invariants of docs/faults.md from the bits themselves.

It never reads a store's state or offsets. It keeps its own copy of all the key that was ever
agreed, and finds in that copy, by content, whatever a party uses or still holds. Whether a bit has
an ε it works out from the bit's ancestors, and holds the stores' labels against that.
"""

import re
from collections import Counter
from dataclasses import dataclass

from qke.common.bits import Bits
from qke.common.keys.state import APPLICATION_POOLS, POOLS
from qke.common.protocol import messages
from support.simulation.disk import spelled
from support.simulation.ledger import Stream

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
    kappa_offset: int
    has_fit_tags: bool
    is_fit: bool
    may_drop_epsilon: bool
    was_tried: bool = False


class Oracle:
    def __init__(self, disks, kappa_a_block):
        self.agreed_rounds = 0
        self.was_tampered_with = False
        self.planned_refill = self.planned_switch = None
        self.may_drop_epsilon = False  # both parties have set it to none
        self.keeps_epsilon = False  # `improved` has made key with one
        self.refills = Counter()
        self.uncollected = {role: {} for role in ROLES}
        self.spent = {role: dict.fromkeys(POOLS, 0) for role in ROLES}
        self._confirmed_rounds = 0  # of those agreed, the ones that Alice has been told of
        self._disks = disks
        self._kappa_a_block = kappa_a_block
        self._held = {role: disks[role].pools() for role in ROLES}
        seeds, labels = self._held["bob"], disks["bob"].labels()
        self._agreed = {pool: Stream(seeds[pool], labels[pool]) for pool in POOLS}
        self._withheld = None  # while require_epsilon is in force
        self._exposed_to = 0
        self._used = dict.fromkeys(POOLS, 0)  # where the latest use of each pool ended
        self._asked = dict.fromkeys(ROLES, 0)
        self._answered_to = 0  # where the keys of Bob's latest tag ended
        self._heard = dict.fromkeys(ROLES)
        self._sealing = dict.fromkeys(ROLES)  # until its transaction ends
        self._last_sealed = {}
        self._her_tags = set()
        self._last_agreed = None
        self._staged = {role: [] for role in ROLES}  # written down, and not committed by Bob
        self._before_refill = None  # the pools as Alice has them, until she hears of a refill
        self._files = {role: {} for role in ROLES}
        self._original = {}
        self._passed = {}
        self._terms = {}

    def state(self):
        """What a recovery has to mend: who has spent more of each pool, and what is in doubt."""
        hers, his = self.spent["alice"], self.spent["bob"]
        ahead = [(hers[pool] > his[pool]) - (hers[pool] < his[pool]) for pool in POOLS]
        unconfirmed = self.agreed_rounds - self._confirmed_rounds
        return (*ahead, *map(len, self._staged.values()), unconfirmed, bool(self._before_refill))

    def hears(self, role, message):
        self._heard[role], self._sealing[role] = message, None
        self.planned_refill = self.planned_switch = None

    def seals(self, role, tag_keys, ready, key, tags):
        rest, shares = spelled(key), {}
        for pool in POOLS:
            shares[pool], rest = rest[: ready.shares.of(pool)], rest[ready.shares.of(pool) :]
        kappa = self._disks[role].kappa_read
        has_fit_tags = self._agreed["tags"][ready.tag_offset :][:_TAG_KEYS].is_fit()
        is_fit = (
            has_fit_tags
            and self._agreed["kappa"][ready.kappa_offset :][: len(kappa)].is_fit()
            and bool(self._terms[ready.round].stated_epsilon)
        )
        self._sealing[role] = Sealing(
            spelled(tag_keys),
            kappa,
            shares,
            tags,
            ready.round,
            ready.kappa_offset,
            has_fit_tags,
            is_fit,
            self.may_drop_epsilon,
        )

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
                if sealing.kappa and not sealing.has_fit_tags:
                    stop = sealing.kappa_offset + len(sealing.kappa)
                    self._agreed["kappa"] = self._agreed["kappa"].exposing(
                        sealing.kappa_offset, stop
                    )
                    self._exposed_to = max(self._exposed_to, stop)
        elif role == "bob":
            tried = self._bob_wrote(heard)
        elif isinstance(heard, messages.Welcome):
            self._staged[role].clear()
            self._confirmed_rounds, self._before_refill = self.agreed_rounds, None
        elif isinstance(heard, messages.Commit):
            self._confirmed_rounds += 1
        elif self._starts_step_7_of_original(heard) and held["kappa"] != before["kappa"]:
            self._use_kappa(self._disks[role].kappa_read, self._original[heard.round])
        labels = self._disks[role].labels()
        for pool, whole in ((role == "alice" and self._before_refill) or self._agreed).items():
            for each in self._staged[role]:
                whole += Stream.of(each.shares[pool], each.is_fit)
            spent = len(whole) - len(held[pool])
            require(
                whole.bits.endswith(held[pool]), 4, f"{role}'s {pool} pool is not the agreed key"
            )
            require(
                whole[spent:].allows(labels[pool]), 11, f"{role} claims an ε for key without one"
            )
            self._account(role, pool, spent)
        if sealing and role == "alice":
            require(sealing.tag_keys not in held["tags"], 2, "a tag is ready, and its key unspent")
        require(not tried or tried.tag_keys not in held["tags"], 2, "a forger has another try")

    def _bob_wrote(self, heard):
        """The round whose tag he found wrong, if any."""
        staged, planned, switch = self._staged["bob"], self.planned_refill, self.planned_switch
        self.planned_refill = self.planned_switch = None
        if isinstance(heard, messages.Tag) and staged and not staged[0].was_tried:
            if heard.tag != staged[0].tags[0]:
                staged[0].was_tried = True
                return staged[0]
            self._agree()
        elif isinstance(heard, messages.Hello):
            while staged and not staged[0].was_tried and staged[0].tags[0] in heard.tags:
                self._agree()
            staged.clear()
            if planned or switch:
                self._before_refill = self._before_refill or dict(self._agreed)
            if switch:
                self._switch(switch)
            if planned:
                self._refill(planned)
        return None

    def _take_out_unfit(self, pool, head):
        fit, unfit = self._agreed[pool][head:].parted()
        self._agreed[pool] = self._agreed[pool][:head] + fit
        return unfit

    def _switch(self, switch):
        if switch.requires_epsilon:
            pools = ("tags", *APPLICATION_POOLS)
            self._withheld = {p: self._take_out_unfit(p, switch.heads.of(p)) for p in pools}
        else:
            for pool, bits in self._withheld.items():
                self._agreed[pool] += bits
            self._withheld = None
        self.refills["switch"] += 1

    def _refill(self, planned):
        for pool in POOLS if planned.purge else ():
            unfit = self._take_out_unfit(pool, planned.purge.heads.of(pool))
            self._agreed[pool] += unfit if pool in APPLICATION_POOLS else Stream()
        self.refills["purge"] += bool(planned.purge)
        pieces = []
        for check in planned.added:
            file = self._files["bob"].pop(check, None)
            is_shared = file and file == self._files["alice"].get(check)
            require(is_shared, 4, "added key serves that only one party has")
            # The first 128 bits have masked the check, which is public.
            cut = 128 + (len(file) - 128) // 1024 * _TAG_KEYS
            pieces += [
                ("tags", Stream.of(file[128:cut], True)),
                ("kappa", Stream.of(file[cut:], True)),
            ]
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
        self.refills.update(["refill"] * bool(planned.moves) + ["adoption"] * len(planned.added))

    def sends(self, role, message):
        match message:
            case messages.Proposal(terms=terms):
                self._original[message.round] = terms.protocol == "original" and terms.blocks
                self._terms[message.round] = terms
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
        is_fit = self._agreed[master][end - len(key) : end].is_fit()
        require(is_fit or not self._withheld, 11, "require_epsilon lets key without one through")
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
        has_epsilon = self._disks[role].state.standing == "has_epsilon"
        held = {pool: self._agreed[pool][self.spent[role][pool] :] for pool in POOLS}
        held = {pool: bits.fit_bits() if has_epsilon else len(bits) for pool, bits in held.items()}
        pool_bits = held["alice"] + held["bob"]
        lacks_kappa = held["kappa"] + pool_bits < self._kappa_a_block
        lacks_tags = held["tags"] + pool_bits < _TAG_KEYS
        require(lacks_tags or lacks_kappa, 10, f"{role} gives up with key in the pool")

    def _agree(self):
        sealing, hers = self._staged["bob"].pop(0), self._staged["alice"]
        is_shared = hers and hers.pop(0).shares == sealing.shares
        require(is_shared, 4, "Bob committed key that Alice lacks")
        self._use_kappa(sealing.kappa, self._passed[sealing.round])
        for pool in POOLS:
            self._agreed[pool] += Stream.of(sealing.shares[pool], sealing.is_fit)
        if sealing.is_fit and sealing.kappa:
            self.keeps_epsilon = True
            self.refills["rounds of improved with an ε"] += 1
        elif not sealing.is_fit and any(sealing.shares.values()):
            require(
                sealing.may_drop_epsilon or not self.keeps_epsilon, 11, "the link has lost its ε"
            )
            self.keeps_epsilon = False
        self.agreed_rounds += 1
        self._last_agreed = sealing

    def _use_kappa(self, kappa, blocks):
        require(len(kappa) == self._kappa_a_block * blocks, 1, "a dropped block took κ")
        start = self._used["kappa"]
        require(self._use("kappa", kappa, 3, "κ") == start + len(kappa), 1, "κ was skipped")

    def _use(self, pool, bits, invariant, what):
        """Pools are used in order, so a use must lie wholly after the one before."""
        start = self._agreed[pool].bits.find(bits, self._used[pool])
        if start < 0:
            known = any(bits in agreed.bits for agreed in self._agreed.values())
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
            start = self._agreed["tags"].bits.find(sealing.tag_keys, self._answered_to)
            require(start >= 0, 2, "a tag key has served before")
            end = self._answered_to = start + _TAG_KEYS
        require(self.spent[role]["tags"] >= end, 2, "a tag left before its key was spent")

    def _account(self, role, pool, spent):
        before, self.spent[role][pool] = self.spent[role][pool], spent
        require(spent >= before, 2 if pool == "tags" else 3, f"spent key is back in {pool}")
        if pool == "kappa":
            if spent <= self._exposed_to and spent > self._used[pool]:
                self.refills["exposed κ dropped"] += 1
                self._used[pool] = spent
            require(spent <= self._used[pool], 1, f"{role} spent κ that made no key")
        elif pool != "tags":
            require(spent <= self._asked[pool], 4, f"{role} lost key that nobody drew")
        elif spent > max(before, self.spent[OTHER[role]][pool]):
            last = messages.Ready if role == "alice" else messages.Tag
            due = isinstance(self._heard[role], last) and spent == before + _TAG_KEYS
            require(due, 1, f"{role} spent tag keys before the end of step 10")

    def _starts_step_7_of_original(self, message):
        return isinstance(message, messages.SampleReply) and self._original.get(message.round)
