"""What a calibration decides of the paper's protocols: the ε, and whether κ is short. No I/O."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from qke.alice.planning.history import ErrorHistory
from qke.alice.planning.paper_sizing import bar_to_epsilon
from qke.alice.planning.sizing import AMPLE_KAPPA, Forecast, Sizing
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


@dataclass(frozen=True)
class Prospect:
    """The next round as a source sees it, however slow the line is."""

    sizes: Sequence[int]
    forecast: Forecast

    def gives_key(self, sizing: Sizing, kappa: int) -> bool:
        return any(sizing.gives_key(size, self.forecast, kappa) for size in self.sizes)


class Settlement:
    """Holds a protocol's sizing with an ε and without, and says which of them applies."""

    def __init__(
        self, rules: AliceRules, state: StoreState, sizing_for: Callable[[AliceRules], Sizing]
    ) -> None:
        self._rules = rules
        self._with_epsilon = self._without = sizing_for(rules)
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
        return self._with_epsilon if self.uses_epsilon(state) else self._without

    def decide(self, store: Store, prospect: Prospect, is_recorded: bool) -> Standing | None:
        """None leaves the question open, because no round could give key for now."""
        bounded, plain, may_do_without = (
            self._with_epsilon,
            self._without,
            not self._is_demanded(store.state),
        )
        if self._bar and not may_do_without:
            raise Aborted("refused", f"Bob requires an ε, and {standing.explain(self._bar)}")
        if self._bar:
            return self._bar
        fit_kappa = Stock.of(store, needs_epsilon=True).most_kappa
        if prospect.gives_key(bounded, fit_kappa):
            return "has_epsilon"
        lacks_kappa = prospect.gives_key(bounded, AMPLE_KAPPA)
        if may_do_without and prospect.gives_key(plain, Stock.of(store, False).most_kappa):
            if lacks_kappa:
                return "kappa"
            return "recording" if is_recorded else "code" if plain.fixed else "errors"
        if (
            is_recorded
            or lacks_kappa
            or (may_do_without and prospect.gives_key(plain, AMPLE_KAPPA))
        ):
            return None
        # Nothing gives key at this noise, so Eve gains nothing by it: judge by a quiet channel.
        quiet = Prospect([bounded.wanted_bits], Forecast(ErrorHistory.at(0, bounded.wanted_bits)))
        if quiet.gives_key(bounded, fit_kappa):
            return "has_epsilon"
        return "kappa" if may_do_without else None

    def kappa_to_ask_for(self, store: Store, state: StoreState, prospect: Prospect) -> int:
        """0 unless κ is all that stands in the way of key. Aborts if no refill could mend that."""
        sizing, needs_epsilon = self.sizing(state), self.uses_epsilon(state)
        stock = Stock.of(store, needs_epsilon)
        at_hand = min(stock.kappa, stock.most_kappa)
        if not self._rules.traits.verifies_key or prospect.gives_key(sizing, at_hand):
            return 0
        if not prospect.gives_key(sizing, AMPLE_KAPPA):
            return 0
        least = at_hand + 1
        while not prospect.gives_key(sizing, least):
            least += least // 8 + 1
        if prospect.gives_key(sizing, stock.most_kappa):
            # The next estimate of the error rate will differ, and the least round gains little.
            generous = min(_REFILL_FACTOR * least, stock.kappa + stock.spare // 2)
            return min(max(2 * least, generous), stock.most_kappa)
        raise Aborted(
            "too_little_kappa",
            f"{describe_errors(prospect.forecast.errors, 2)} a round needs {least:,} bits of "
            f"preshared key κ{' with an ε' * needs_epsilon}, and κ and the pool can give "
            f"{stock.most_kappa:,}; {ADD_KEY}",
        )

    def is_all_that_bars(self, state: StoreState, prospect: Prospect) -> bool:
        """Whether a round that gives no key with an ε would give some without."""
        return self.uses_epsilon(state) and prospect.gives_key(self._without, state.level("kappa"))

    def _is_demanded(self, state: StoreState) -> bool:
        return self._rules.demands_epsilon or state.requires_epsilon
