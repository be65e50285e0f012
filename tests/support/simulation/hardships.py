"""Faults that last: each strikes at messages of its choice, again and again."""

from dataclasses import dataclass

_CHOICES = {
    # Cut the link when one of these is about to arrive.
    "besiege": (
        "tag",
        "commit",
        "ready",
        "tag commit",
        "tag hello",
        "tag welcome",
        "commit hello welcome",
    ),
    # The disk takes no write made on hearing these, so the party dies and is started again.
    "fill": ("*", "check verification syndromes ready", "tag commit", "tag hello commit welcome"),
    # A relay with valid certificates alters the tag.
    "forge": ("tag", "tag", "tag commit"),
}
_ROLES = ("alice", "bob")


@dataclass
class _Hardship:
    kind: str
    roles: tuple
    messages: list
    strikes_left: int
    chance: float


class Hardships:
    KINDS = tuple(_CHOICES)

    def __init__(self, dice):
        self._dice = dice
        self._active = []
        self._lasts = False

    def begin(self, kind, details):
        """`details` is the victim, and may go on: "bob 40 tag hello" strikes 40 times at those."""
        victim, *rest = details.split()
        strikes = int(rest[0]) if rest else self._dice.randint(1, 3)
        messages = rest[1:] or self._dice.choice(_CHOICES[kind]).split()
        roles = (victim,) if victim in _ROLES else _ROLES
        # Some greetings must get through, or the other messages would never be met.
        chance = 0.7 if len(messages) > 1 else 1.0
        self._active.append(_Hardship(kind, roles, messages, strikes, chance))
        self._lasts = bool(rest)

    def strikes(self, kind, role, message):
        for each in self._active:
            is_target = role in each.roles and (message in each.messages or "*" in each.messages)
            if each.kind == kind and is_target and self._dice.random() < each.chance:
                each.strikes_left -= 1
                if not each.strikes_left:
                    self._active.remove(each)
                return True
        return False

    def await_rounds(self):
        """Whether the run must go on until the strikes that were asked for have all been made."""
        return bool(self._active) and self._lasts
