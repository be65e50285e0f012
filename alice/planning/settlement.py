"""What a calibration decides of the paper's protocols: the ε, and whether κ is short. No I/O."""

from collections.abc import Callable, Sequence

from qke.alice.planning.history import ErrorHistory
from qke.alice.planning.paper_sizing import bar_to_epsilon
from qke.alice.planning.sizing import AMPLE_KAPPA, Forecast, Prospect, Sizing
from qke.alice.planning.source import describe_errors
from qke.common.defaults import NO_EPSILON
from qke.common.errors import InputError
from qke.common.keys import standing
from qke.common.keys.refill import ADD_KEY, Stock
from qke.common.keys.state import Standing, Store, StoreState
from qke.common.protocol.round import Aborted
from qke.common.settings import AliceRules

# A refill asks for this many times the least κ, if that takes no more than half of the pool.
_REFILL_FACTOR = 16


def _gives_key(prospects: Sequence[Prospect], sizing: Sizing, kappa: int) -> bool:
    return any(
        sizing.gives_key(size, each.forecast, kappa) for each in prospects for size in each.sizes
    )


class Settlement:
    """Holds a protocol's sizing with an ε and without, and says which of them applies."""

    def __init__(
        self, rules: AliceRules, state: StoreState, sizing_for: Callable[[AliceRules], Sizing]
    ) -> None:
        self._rules = rules
        self.with_epsilon = self._without = sizing_for(rules)
        self._has_choice = rules.has_epsilon and not rules.traits.needs_epsilon
        self._bar = None
        if self._has_choice:
            changes = {"epsilon": NO_EPSILON, "require_epsilon": False}
            self._without = sizing_for(rules.model_copy(update=changes))
            self._bar = bar_to_epsilon(rules, self._without.fixed, AMPLE_KAPPA)
        if self._bar and state.standing == "has_epsilon":
            raise InputError(
                f"this link's key has an ε, and would lose it, as {standing.explain(self._bar)}; "
                f"change that, or {standing.DROP_IT}"
            )

    def is_open(self, state: StoreState) -> bool:
        """Whether no round may run until a calibration has settled it."""
        if not self._has_choice or state.standing == "has_epsilon":
            return False
        return state.standing == "unsettled" or self._is_demanded(state)

    def uses_epsilon(self, state: StoreState) -> bool:
        return self._has_choice and (state.standing == "has_epsilon" or self._is_demanded(state))

    def sizing(self, state: StoreState) -> Sizing:
        return self.with_epsilon if self.uses_epsilon(state) else self._without

    def decide(
        self, store: Store, prospects: Sequence[Prospect], is_recorded: bool
    ) -> Standing | None:
        """None leaves the question open, because no round could give key for now."""
        bounded, plain = self.with_epsilon, self._without
        may_do_without = not self._is_demanded(store.state)
        if self._bar and not may_do_without:
            raise Aborted("refused", f"Bob requires an ε, and {standing.explain(self._bar)}")
        if self._bar:
            return self._bar
        fit_kappa = Stock.of(store, needs_epsilon=True).most_kappa
        if _gives_key(prospects, bounded, fit_kappa):
            return "has_epsilon"

        lacks_kappa = _gives_key(prospects, bounded, AMPLE_KAPPA)
        any_kappa = Stock.of(store, needs_epsilon=False).most_kappa
        if may_do_without and _gives_key(prospects, plain, any_kappa):
            if lacks_kappa:
                return "kappa"
            if is_recorded:
                # Joined with files that are still to come, it may be long enough.
                return "recording" if prospects[0].forecast.is_last_chance else None
            return "code" if plain.fixed else "errors"
        lacks_kappa |= may_do_without and _gives_key(prospects, plain, AMPLE_KAPPA)
        if is_recorded or lacks_kappa:
            return None

        # Nothing gives key at this noise. Judge by a quiet channel, so that Eve gains nothing.
        quiet = Forecast(ErrorHistory.at(0, bounded.wanted_bits))
        if bounded.gives_key(bounded.wanted_bits, quiet, fit_kappa):
            return "has_epsilon"
        return "kappa" if may_do_without else None

    def kappa_to_ask_for(
        self, store: Store, state: StoreState, prospects: Sequence[Prospect]
    ) -> int:
        """0 unless κ is all that stands in the way of key. Aborts if no refill could mend that."""
        sizing, needs_epsilon = self.sizing(state), self.uses_epsilon(state)
        stock = Stock.of(store, needs_epsilon)
        at_hand = min(stock.kappa, stock.most_kappa)
        if not self._rules.traits.verifies_key or _gives_key(prospects, sizing, at_hand):
            return 0
        if not _gives_key(prospects, sizing, AMPLE_KAPPA):
            return 0
        least = at_hand + 1
        while not _gives_key(prospects, sizing, least):
            least += least // 8 + 1
        if _gives_key(prospects, sizing, stock.most_kappa):
            # The next estimate of the error rate will differ, and the least round gains little.
            generous = min(_REFILL_FACTOR * least, stock.kappa + stock.spare // 2)
            return min(max(2 * least, generous), stock.most_kappa)
        raise Aborted(
            "too_little_kappa",
            f"{describe_errors(prospects[0].forecast.errors, 2)} a round needs {least:,} bits of "
            f"preshared key κ{' with an ε' * needs_epsilon}, and κ and the pool can give "
            f"{stock.most_kappa:,}; {ADD_KEY}",
        )

    def is_all_that_bars(self, state: StoreState, prospects: Sequence[Prospect]) -> bool:
        """Whether a round that gives no key with an ε would give some without."""
        is_sought = self.uses_epsilon(state) or self.is_open(state)
        return is_sought and _gives_key(prospects, self._without, state.level("kappa"))

    def _is_demanded(self, state: StoreState) -> bool:
        return self._rules.demands_epsilon or state.requires_epsilon
