"""Why a recording gives no key, and what its user can do about it. No I/O."""

import math
from collections.abc import Sequence
from dataclasses import replace

from qke.alice.planning.history import ErrorHistory, Frequency
from qke.alice.planning.sizing import Forecast, Sizing
from qke.alice.planning.source import describe_errors
from qke.alice.planning.stretches import Probe, history
from qke.common.limits import MAX_ROUND_BITS
from qke.common.protocol.recording_reader import RecordingReader
from qke.common.protocol.round import Aborted
from qke.common.protocols import GENERAL_PROTOCOL
from qke.common.report import LeftOut, describe_left_out
from qke.common.security.leak_plan import upper_rate
from qke.common.settings import AliceRules
from qke.common.spans import Spans

_SMALLEST_CALIBRATION = 384
_MOST_CALIBRATION_SHARE = 1 / 20
_TELLING_BITS = 1024
# A stated length allows for an error rate this many standard deviations above the estimate, and
# for the luck of the next estimate and of sifting.
_DOUBT = 3.0
_MARGIN = 1.25
# No protocol here makes key above 11%, and wrong files give far more.
_SUSPECT_RATE = 0.35
_UNSIFTED_RATE = 0.2
_FINITE_KEY_REACH = 0.09


def calibration_size(round_bits: int) -> int:
    """An estimate from c bits costs a round of n about 4n/√c, so c + 4n/√c is least here."""
    best = min((2 * round_bits) ** (2 / 3), _MOST_CALIBRATION_SHARE * round_bits)
    return max(_SMALLEST_CALIBRATION, math.ceil(best))


def feared_rate(errors: Frequency) -> float:
    return upper_rate(errors.rate, max(errors.trials, 1), _DOUBT)


def left_out(reader: RecordingReader, noisy: Spans, probes: Sequence[Probe]) -> list[LeftOut]:
    """The parts of a recording that give no key, and why."""
    aligned = reader.aligned
    causes = dict.fromkeys(aligned.stuck, " and ".join(reader.stuck_files))
    for start, stop in noisy:
        rate = history([each for each in probes if start <= each.start < stop]).overall.rate
        hint = ", as after a slip of the sync" * (_SUSPECT_RATE < rate < 1 - _SUSPECT_RATE)
        causes[start, stop] = f"the error rate there is {rate:.0%}{hint}"
    found = []
    for (start, stop), cause in sorted(causes.items()):
        rows = (
            None if aligned.rows is None else Spans.between(start, stop).around(aligned.rows).edges
        )
        found.append(LeftOut(start=start, stop=stop, rows=rows, cause=cause))
    return found


def explain(
    reader: RecordingReader, forecast: Forecast, sizing: Sizing, kappa: int, gone: list[LeftOut]
) -> Aborted:
    holds = reader.aligned.length - Spans((each["start"], each["stop"]) for each in gone).size
    found = _explain(reader, holds, forecast, sizing, kappa)
    if not gone:
        return found
    largest = max(gone, key=lambda each: each["stop"] - each["start"])
    remark = describe_left_out(largest, reader.aligned.length)
    return Aborted(found.reason, f"{found.detail}; that is without {remark}")


def _explain(
    reader: RecordingReader, holds: int, forecast: Forecast, sizing: Sizing, kappa: int
) -> Aborted:
    rules, errors = sizing.rules, forecast.errors
    unlimited = type(sizing)(
        rules.model_copy(update={"round_bits": MAX_ROUND_BITS}), sizing.fixed, kappa
    )

    def length_for(qber: float) -> tuple[int, int] | None:
        """A round that gives key, and the recording that holds it."""
        if (needed := _shortest_round(unlimited, forecast, qber, kappa)) is None:
            return None
        needed = math.ceil(_MARGIN * needed)
        calibration = calibration_size(needed)
        return needed, needed + calibration + max(reader.aligned.public.size, calibration)

    worst = max(errors.in_each_basis(), key=lambda each: each.rate)
    sure = length_for(feared_rate(worst))
    lengths, condition = sure or length_for(worst.rate), describe_errors(errors, 1)
    if lengths is None:
        # A file that no error rate could save is too short first, whatever else is wrong with it.
        least = _shortest_round(unlimited, forecast, 0.0, kappa)
        if least is None or least <= holds:
            return too_many_errors(forecast, rules)
        lengths, condition = length_for(0.0) or (least, least), "even without errors"
    needed, length = lengths
    remedy = f"--round-bits {min(needed, MAX_ROUND_BITS)}" if needed > sizing.wanted_bits else ""
    if remedy and holds >= length:
        return Aborted(
            "too_many_errors", f"{condition}, key needs {remedy}{_hint(forecast, rules)}"
        )
    rows = math.ceil(length * reader.rows / reader.aligned.length)
    public = reader.public_before
    return Aborted(
        "too_few_sifted",
        f"the recording is too short for any key: it holds {holds:,} sifted bits, "
        + (f"of which an earlier run made {public:,} public, " if public else "")
        + f"and {condition} it would need {length:,}"
        + ("" if sure else " or more")
        + (f" (about {rows:,} rows of Alice's)" if rows != length else "")
        + (f", with {remedy}" if remedy else "")
        # Among a few bits, unequal bases are chance.
        + (_hint(forecast, rules) if holds >= _TELLING_BITS else ""),
    )


def too_many_errors(forecast: Forecast, rules: AliceRules) -> Aborted:
    errors, hint = forecast.errors, _hint(forecast, rules)
    qber, worst = errors.overall.rate, max(each.rate for each in errors.in_each_basis())
    best = min(each.rate for each in errors.in_each_basis())
    if forecast.z_share in (0, 1):
        return Aborted(
            "too_few_sifted",
            f"every sifted bit is in {'Z' if forecast.z_share else 'X'}, and a single basis "
            "cannot show an eavesdropper, so no key can be made; measure in both",
        )
    if best > 1 - _SUSPECT_RATE:
        hint = "; near 100%, one file's bits are probably inverted"
    elif worst > 1 - _SUSPECT_RATE and best < _UNSIFTED_RATE:
        hint = "; near 100% in one basis, its two states are probably swapped in one file"
    elif worst > _UNSIFTED_RATE and best < _FINITE_KEY_REACH:
        hint = f"; an eavesdropper who measures in the quiet basis leaves just this{hint}"
    elif qber > _SUSPECT_RATE:
        hint = (
            "; near 50%, the files are probably misaligned: check that they come from one run, "
            "and agree on the first row, the index, the bit order and the names of the states"
        )
    elif qber > _UNSIFTED_RATE and forecast.z_share is None:
        hint = "; near 25%, the bits may not be sifted yet, and then need a basis column"
    elif not rules.traits.bounds_each_basis and worst < _FINITE_KEY_REACH:
        hint = hint or f"; --protocol {GENERAL_PROTOCOL} stands more errors"
    return Aborted("too_many_errors", f"no key can be made {describe_errors(errors, 1)}{hint}")


def _hint(forecast: Forecast, rules: AliceRules) -> str:
    share = forecast.z_share
    if rules.traits.bounds_each_basis or share is None or 0.4 < share < 0.6:
        return ""
    remedy = f"--protocol {GENERAL_PROTOCOL}"
    return f"; {share:.0%} of the sifted bits are in Z, and {remedy} is made for that"


def _shortest_round(sizing: Sizing, forecast: Forecast, qber: float, kappa: int) -> int | None:
    """The fewest sifted bits that give key at this error rate, to within 3%."""

    def suffices(size: int) -> bool:
        errors = ErrorHistory.at(qber, calibration_size(size))
        return sizing.gives_key(size, replace(forecast, errors=errors), kappa)

    too_few, enough = 500, MAX_ROUND_BITS
    if qber > _SUSPECT_RATE or not suffices(enough):
        return None
    while enough > 1.03 * too_few:
        middle = math.isqrt(too_few * enough)
        too_few, enough = (too_few, middle) if suffices(middle) else (middle, enough)
    return enough
