"""A run as people read it: the summary at its end, and the trace of each round."""

from dataclasses import replace
from typing import Any

from qke.common.log import describe
from qke.common.protocols import PROTOCOLS
from qke.common.report import RoundReport, describe_left_out

NO_KEY = 3
_SHOWN = 8


def render_summary(summary: dict[str, Any]) -> str:
    columns = [
        f"{role.title()} {describe_columns(each)}"
        for role, each in sorted(summary.get("columns", {}).items())
    ]
    return "\n".join([*columns, *[""] * bool(columns), _render_counts(summary)])


def describe_columns(columns: dict[str, Any]) -> str:
    # A header is the user's text, so `repr` keeps its control characters from the terminal.
    used = ", ".join(f"{name!r} ({role})" for role, name in columns["used"].items())
    ignored = ", ".join(map(repr, columns["ignored"]))
    return f"read the columns {used}" + (f", and ignored {ignored}" if ignored else "")


def _render_counts(summary: dict[str, Any]) -> str:
    if "recorded_bits" in summary and not (summary["calibration_bits"] or summary["key_bits"]):
        # The calibration itself was given up, so there is nothing to add up.
        return _no_key(summary)
    method = ", ".join([summary["protocol"], *summary["codes"]])
    heading = f"Protocol {method}: {summary['rounds']:,} round{'s' * (summary['rounds'] != 1)}"
    if summary["rounds_aborted"]:
        reasons = ", ".join(f"{n} {reason}" for reason, n in summary["abort_reasons"].items())
        heading += f", aborted: {reasons}"
    qber = "" if summary["qber"] is None else f"error rate {summary['qber']:.2%}"
    rate = summary["net_key_bits"] / summary["seconds"] / 1e6 if summary["seconds"] else 0
    last, sent = summary.get("last_round") or {}, summary["qubits_sent"]
    rows = [("Pulses sent" if "decoy" in last else "Qubits sent", sent, _describe_source(last))]
    if summary["qubits_detected"] != sent:
        gain = f"net key {summary['net_key_bits'] / sent:.3g} of those sent"
        rows.append(("  detected", summary["qubits_detected"], gain * bool(summary["key_bits"])))
    if "recorded_bits" in summary:
        rows = [
            ("Sifted bits recorded", summary["recorded_bits"], ""),
            ("  to learn the error rate", summary["calibration_bits"], ""),
            ("  left over", summary["leftover_bits"], ""),
        ]
    rows += [
        ("Sifted bits in rounds", summary["sifted_bits"], ""),
        ("  sampled", summary["sample_bits"], qber),
        ("  in blocks", summary["block_bits"], f"{summary['blocks']:,} blocks"),
    ]
    for name, basis in summary.get("bases", {}).items():
        errors = "untested" if basis["qber"] is None else f"error rate {basis['qber']:.2%}"
        rows.append((f"Bits read in basis {name}", basis["sifted_bits"], errors))
    if "decoy" in last:
        single = last["decoy"]["single_photon_bits"]
        rows.append(
            (
                "Single photons, last round",
                int(single),
                f"at least, of {last['m'] - last['k']:,} bits",
            )
        )
    if PROTOCOLS[summary["protocol"]].uses_paper_codes and summary["verified"]:
        rows += [
            ("Blocks lost, syndrome check", summary["blocks_failed_syndrome"], ""),
            ("Blocks lost, μ check", summary["blocks_failed_check"], ""),
        ]
    note = "" if summary["verified"] else "unverified, so it stays out of the pool"
    if summary["verified"] and summary["key_bits"]:
        note = _describe_epsilon(summary)
    rows += [
        ("Key made", summary["key_bits"], note),
        ("Preshared key spent, κ", summary["preshared_bits_spent"], ""),
        ("Preshared key spent, tags", summary["auth_bits_spent"], ""),
        ("Net gain", summary["net_key_bits"], f"in {summary['seconds']:.2f} s, {rate:.3g} Mbit/s"),
    ]
    width = max(14, *(len(f"{count:,}") for _, count, _ in rows))
    lines = [f"  {label:<28}{count:>{width},}   {note}".rstrip() for label, count, note in rows]
    lines += _remarks_on_recording(summary)
    if not summary["key_bits"]:
        if "recorded_bits" in summary and "too_few_sifted" in summary["abort_reasons"]:
            # The error rates of so few bits mean little, so the cause comes before them.
            return "\n".join([_no_key(summary), "", heading, "", *lines])
        lines += ["", _no_key(summary)]
    elif summary["why_no_epsilon"] and summary["verified"]:
        lines += ["", f"No ε: {summary['why_no_epsilon']}."]
    if summary["key_bits"] > summary["key_bits_without_epsilon"]:
        lines += ["", "ε rests on what this run could not check:"]
        lines += [f"  {assumption}" for assumption in summary["assumptions"]]
    return "\n".join([heading, "", *lines])


def _describe_epsilon(summary: dict[str, Any]) -> str:
    unproved = summary["key_bits_without_epsilon"]
    if unproved == summary["key_bits"]:
        return "no ε"
    in_all = f"{summary['epsilon_sum']:.2g} in all"
    if unproved:
        return f"{unproved:,} of them with no ε; for the others, ε = {in_all}"
    # A round from before a restart has left no bound of its own.
    last = summary["last_round"]
    return f"ε = {last['epsilon']:.2g} a round, {in_all}" if last else f"ε = {in_all}"


def _remarks_on_recording(summary: dict[str, Any]) -> list[str]:
    parts, lines = summary.get("left_out", []), []
    if parts:
        lines += ["", "Left out:"]
        lines += [
            f"  {describe_left_out(each, summary['recorded_bits'])}" for each in parts[:_SHOWN]
        ]
        lines += [f"  and {len(parts) - _SHOWN:,} more, which --json lists"] * (len(parts) > _SHOWN)
    if summary["key_bits"] and "refused" in summary["abort_reasons"]:
        lines += ["", f"The run stopped early: {summary['last_abort_detail']}."]
    return lines


def _describe_source(last: dict[str, Any]) -> str:
    parts = [f"{last['z_basis']:.1%} in Z"] if last.get("z_basis", 0.5) != 0.5 else []
    if decoy := last.get("decoy"):
        parts.append("intensities " + ", ".join(f"{mu:g}" for mu in decoy["intensities"]))
    return ", ".join(parts)


def _no_key(summary: dict[str, Any]) -> str:
    cause = (summary["last_abort_detail"] or "no round ran").removeprefix("no key can be made: ")
    return f"No key was made: {cause}."


def render_trace(report: RoundReport) -> str:
    lines = [
        f"  step {each.step:<4}{each.sender:>8} → {each.receiver:<8} {each.type:<15}"
        f"{each.bytes:>11,} bytes"
        for each in report.messages
    ]
    return "\n".join([describe(report), *lines, ""])


def whole_round(alices: RoundReport, bobs: RoundReport) -> RoundReport:
    """Alice's report, with the messages between Bob and the channel put in their place."""
    messages = list(alices.messages)
    after = next(
        (i + 1 for i, each in enumerate(messages) if each.type == "prepare"), len(messages)
    )
    messages[after:after] = [m for m in bobs.messages if "channel" in (m.sender, m.receiver)]
    return replace(alices, messages=messages)
