"""Which columns of a table one party reads, or why the header does not tell."""

from qke.common.files.recordings.column_choice import IGNORE, ColumnChoice
from qke.common.files.recordings.column_names import (
    CHOSEN,
    FLAG_ROLES,
    QUBIT_ROLES,
    VALUE_ROLES,
    Column,
    other_party,
    usual_role,
)
from qke.common.files.recordings.spellings import (
    BARE_KETS,
    BASES,
    BITS,
    FLAG_NOTATIONS,
    INTENSITY_LEVELS,
    STATES,
    Party,
)
from qke.common.files.recordings.value_parsing import is_in, spelling
from qke.common.files.text import quoted

_LISTED_NAMES = 16
_SHOWN_CHARACTERS = 60


class HeaderError(Exception):
    """The cause, for a caller who knows the file and the line."""


def shown(column: Column) -> str:
    return quoted(column.name, _SHOWN_CHARACTERS)


class Selection:
    """`used` has the column for each role. `sample` is the table's first rows."""

    def __init__(
        self,
        columns: list[Column],
        sample: list[list[str]],
        party: Party | None,
        choice: ColumnChoice,
    ) -> None:
        self.columns, self._sample, self._choice = columns, sample, choice
        owners = {each.party for each in columns if each.role in VALUE_ROLES} - {None}
        self.has_both_parties = len(owners) == 2
        if party is None and self.has_both_parties:
            raise HeaderError("the table holds both parties' columns; say whose to read")
        named = (each.party for each in columns if each.role in QUBIT_ROLES and each.party)
        self._party = party or next(iter(owners), None) or next(named, None)
        self._other = other_party(self._party) if self._party else None
        self.used: dict[str, Column] = {}
        self._check_choice()
        self._select_qubit()
        self._select_index()
        self._select_flags()
        if self._party != "bob":
            self._select_intensity()

    @property
    def has_bases(self) -> bool:
        return bool(self.used.keys() & {"basis", "state"}) or self._holds_states(self.used["bit"])

    @property
    def ignored(self) -> list[Column]:
        return [column for column in self.columns if column not in self.used.values()]

    @property
    def unknown(self) -> list[Column]:
        """The ignored columns, not the other party's, whose meaning nobody has told."""
        # In a shared table, Bob's side reads the flags that have no owner.
        reads_flags = not (self.has_both_parties and self._party == "alice")
        return [
            column
            for column in self.ignored
            if (column.role is None or (column.role in ("disclosed", "double") and reads_flags))
            and not (self._is_others(column) or self._holds_levels(column))
            and (self.has_bases or not self._may_hold_bases(column))
        ]

    def check_no_hidden_basis(self) -> None:
        """Refuse to take bits as sifted if a column of unknown name might hold their bases."""
        for column in self.ignored:
            if self._is_others(column) or column.role in (IGNORE, *FLAG_ROLES):
                continue
            if self._may_hold_bases(column):
                raise HeaderError(
                    f"no column is named basis; if {shown(column)} is it, say so with --columns "
                    "basis=NAME, and if the bits are already sifted, choose the format 'text'"
                )

    def _may_hold_bases(self, column: Column) -> bool:
        words = self._words(column)
        is_known = any(words <= notation.keys() for notation in (*BASES, *STATES, BARE_KETS))
        return len(words) == 2 or (len(words) > 2 and is_known)

    def _check_choice(self) -> None:
        for chosen in self._choice.columns:
            if chosen.party == self._other and chosen.party:
                continue
            found = [column for column in self.columns if chosen.is_named(column.name)]
            # With one choice for both parties, these may concern only the other's file.
            others_roles = ("intensity", "disclosed") if self._party == "bob" else FLAG_ROLES
            is_optional = not chosen.party and chosen.role in (IGNORE, *others_roles)
            if not found and not is_optional:
                raise HeaderError(
                    f"--columns names {chosen.name!r}, but the header has only {self._listing()}"
                )
            if found and chosen.role in QUBIT_ROLES and self._is_others(found[0]):
                raise HeaderError(
                    f"{shown(found[0])} is {self._whose(self._other)} column, and each party "
                    f"reads only its own; choose with --columns alice.{chosen.role}=NAME,"
                    f"bob.{chosen.role}=NAME"
                )

    def _select_qubit(self) -> None:
        theirs = [each for each in self._with_role(*QUBIT_ROLES) if self._is_others(each)]
        for role in ("bit", "basis", "state"):
            found = [each for each in self._with_role(role) if not self._is_others(each)]
            if role == "state" and "bit" in self.used:
                found = [each for each in found if each.rank == CHOSEN or self._adds_to_bit(each)]
            own = [each for each in found if each.party or each.rank == CHOSEN]
            # Beside the other party's columns, a bit without an owner may well be theirs too.
            self._take(role, own if theirs and (own or role != "basis") else found)
        if not self.used.keys() & VALUE_ROLES:
            if theirs and not any(each.party for each in self.used.values()):
                raise HeaderError(
                    f"the header names only {self._whose(self._other)} columns, such as "
                    f"{shown(theirs[0])}, and {str(self._party).title()} may not read those; give "
                    "each party its own file, or name its columns with --columns"
                )
            raise self._lack("bit", *(() if "basis" in self.used else ("basis",)))
        if not self.has_bases and any(each.role == "basis" for each in theirs):
            raise self._lack("basis")

    def _adds_to_bit(self, state: Column) -> bool:
        is_complete = "basis" in self.used and self._words(self.used["bit"]) & BITS.keys()
        return not is_complete and self._holds_states(state)

    def _select_index(self) -> None:
        found = self._with_role("index")
        if self.has_both_parties:
            # The row pairs them, and a numbering that only one of them read could undo that.
            each_has_one = {"alice", "bob"} <= {each.party for each in found}
            owner = self._party if each_has_one else None
            found = [each for each in found if each.party == owner]
        self._take("index", found)

    def _select_flags(self) -> None:
        for role in FLAG_ROLES:
            found = [each for each in self._with_role(role) if not self._is_others(each)]
            found = [each for each in found if not self._is_no_flag(each)]
            if self.has_both_parties and self._party == "alice":
                found = [each for each in found if each.party]
            self._take(role, found)
        for column in self._with_role(IGNORE):
            if usual_role(column.name) == "double" and not self._is_no_flag(column, "double"):
                raise HeaderError(
                    f"{shown(column)} marks double clicks, which cannot be ignored: each needs a "
                    "random bit, or Eve's bright pulses would go unseen"
                )

    def _is_no_flag(self, column: Column, role: str | None = None) -> bool:
        """A name such as `sample` or `check` is a flag's only if its values are."""
        if role is None and (column.role not in ("disclosed", "double") or column.rank <= 0):
            return False
        words = self._words(column)
        return not any(words <= each.keys() for each in FLAG_NOTATIONS[role or str(column.role)])

    def _select_intensity(self) -> None:
        for column in self._with_role(IGNORE):
            is_intensity = usual_role(column.name) == "intensity" or self._holds_levels(column)
            if is_intensity and column.party != "bob":
                raise HeaderError(
                    f"{shown(column)} holds intensities, which cannot be ignored: laser pulses "
                    "give less key than single qubits"
                )
        found = self._with_role("intensity")
        found = [each for each in found if each.party != "bob"] or found
        unnamed = (each for each in self.ignored if each.role != IGNORE and each.party != "bob")
        self._take("intensity", found or [each for each in unnamed if self._holds_levels(each)])
        if "intensity" in self.used and not self.has_bases:
            raise HeaderError(
                f"{shown(self.used['intensity'])} shows laser pulses, and their key is bounded "
                "from each pulse's basis; give the unsifted table, with a basis column"
            )
        if self._choice.levels and "intensity" not in self.used:
            raise self._lack("intensity")

    def _take(self, role: str, found: list[Column]) -> None:
        best = [each for each in found if each.rank == min(other.rank for other in found)]
        if len(best) > 1:
            raise HeaderError(
                f"both {shown(best[0])} and {shown(best[1])} could be the {role}; rename one, or "
                f"choose with --columns {role}=NAME"
            )
        if best:
            self.used[role] = best[0]

    def _with_role(self, *roles: str) -> list[Column]:
        return [column for column in self.columns if column.role in roles]

    def _is_others(self, column: Column) -> bool:
        return column.party is not None and column.party == self._other

    def _words(self, column: Column) -> set[str]:
        cells = {row[column.position] for row in self._sample if column.position < len(row)}
        return set(map(spelling, cells)) - {""}

    def _holds_states(self, column: Column) -> bool:
        words = self._words(column)
        if column.role == "bit" and "1" in words:
            return False
        return any(word not in BITS and is_in(word, *STATES) for word in words)

    def _holds_levels(self, column: Column) -> bool:
        return any(word.rstrip("12") in INTENSITY_LEVELS for word in self._words(column))

    def _lack(self, *roles: str) -> HeaderError:
        is_owned = self._party and any(each.party for each in self.columns)
        whose = f" of {self._whose(self._party)}" if is_owned else ""
        prefix = f"{self._party}." if is_owned else ""
        example = ",".join(f"{prefix}{role}=NAME" for role in roles)
        return HeaderError(
            f"the header has no {' and no '.join(roles)} column{whose}, only {self._listing()}; "
            f"rename {'them' if roles[1:] else 'it'}, or choose with --columns {example}"
        )

    def _listing(self) -> str:
        names = [shown(column) for column in self.columns[:_LISTED_NAMES]]
        more = len(self.columns) - len(names)
        return ", ".join(names) + (f" and {more:,} more" if more else "")

    @staticmethod
    def _whose(party: Party | None) -> str:
        return f"{str(party).title()}'s"
