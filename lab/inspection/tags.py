"""An inspection of time tags, by the same steps that make key from them."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qke.alice.planning.diagnosis import calibration_size
from qke.common.coincidences.pairing import NO_PAIRS, Pairing, growing_chunks
from qke.common.coincidences.recording import TagRecording
from qke.common.coincidences.timing import Timing
from qke.common.files.apparatus import STATE_NAMES, Detectors
from qke.common.files.tags.readers import open_tags
from qke.common.files.tags.tag_file import LARGEST_TIME, NO_TAGS, Codes, TagFile
from qke.common.keys.state import TAG_KEY_BITS
from qke.common.security.finite_plan import Expectation, plan_sample
from qke.common.security.health.signals import Signals
from qke.common.security.health.suite import survey
from qke.common.settings import AliceRules
from qke.lab.inspection.draft import Head, draft_alone, draft_pair
from qke.lab.inspection.findings import Comparison, Findings, by_basis

Sides = tuple[Detectors, Detectors]
_TESTED_AT_ONCE = 1 << 21


def inspect_tags(
    files: Sequence[TagFile], stated: Sides, rules: AliceRules, refit: bool
) -> Findings:
    """One file may hold both parties' clicks, or one party's. What is not stated is fitted."""
    findings = Findings("time tags")
    pair, listed = (files[0], files[-1]), [side for side in stated if len(side.channels) == 4]
    if len(files) == 1 and (alone := _one_party(files[0], stated, listed)):
        recording = _surveyed(files[0], alone)
        for _ in recording.events(os.urandom(32)):
            pass
        _describe(findings, recording)
        return findings
    is_fitted = refit or len(listed) < 2 or stated[0].window is None
    if is_fitted:
        head = Head(files[0])
        stated = draft_pair((head, head if len(files) == 1 else Head(files[1])), stated)
        del head
    alice, bob = map(_surveyed, pair, stated)
    if is_fitted:
        alice, bob = _with_veto_that_fits(alice, bob)
        findings.fitted = _remembering(alice), _remembering(bob)
    elif alice.is_its_own_calibration or bob.is_its_own_calibration:
        findings.warnings.append(
            "The apparatus file was fitted to this recording: its key has no ε"
        )
    comparison = _pair(findings, alice, bob)
    for recording in (alice, bob):
        _describe(findings, recording)
    findings.expected_key_bits = 0
    if not findings.objections:
        shares = (side.correlated(np.arange(4, dtype=np.uint8)) for side in stated)
        kept = [np.array(side.kept_shares)[own] for side, own in zip(stated, shares, strict=True)]
        findings.expected_key_bits = _key_bits(comparison.pairs * np.outer(*kept), rules)
    return findings


def _one_party(file: TagFile, stated: Sides, listed: list[Detectors]) -> Detectors | None:
    head = Head(file)
    channels = head.detector_channels(8)
    present = [side for side in listed if set(side.channels) <= set(file.channels)]
    if len(present) == 2 or (len(channels) == 8 and not listed):
        return None
    if listed and listed[0].window:
        return (present or listed)[0]
    return draft_alone(head, (present or stated)[0], channels[:4])


def _surveyed(file: TagFile, detectors: Detectors) -> TagRecording:
    """Opened anew, since the window sets the unit of time."""
    return TagRecording(open_tags(file.path, detectors) or file, detectors)


def _with_veto_that_fits(*pair: TagRecording) -> list[TagRecording]:
    """A whole file may show a dead time that its start was too short for."""
    blind = [
        (each.gaps.dead_time_beyond_veto(state) or 0) / each.file.scale
        for each in pair
        for state in range(4)
    ]
    veto = float(f"{1.1 * max(blind):.3g}")
    return [_surveyed(e.file, replace(e.detectors, veto=veto)) if veto else e for e in pair]


def _remembering(recording: TagRecording) -> Detectors:
    return replace(recording.detectors, fitted_to=recording.landmarks.marks_for_a_draft())


def _pair(findings: Findings, alice: TagRecording, bob: TagRecording) -> Comparison:
    """The pairs are counted before thinning, so that they show the detectors as they are."""
    cleaning, secret = alice.cleaning, os.urandom(32)
    pairing = Pairing(alice.events(secret, thinned=False), cleaning.window)
    timing, comparison = Timing(cleaning.window, cleaning.step, his_kinds=4), Comparison()
    waiting, untested = NO_TAGS.codes, [np.empty((2, 0), np.uint8)]
    for chunk, is_last in growing_chunks(bob.events(secret, thinned=False)):
        waiting = np.concatenate((waiting, chunk.codes))
        for batch in pairing.add(cleaning.rounded(chunk.times) * cleaning.step, is_last):
            his, waiting = np.split(waiting, [len(batch.partners)])
            timing.add(batch, his)
            states = np.stack((batch.her_states, his[batch.is_paired]))
            comparison.add(states[0], bob.detectors.correlated(states[1]))
            untested.append(_sifted(states, alice.detectors, bob.detectors))
        if is_last or sum(part.shape[1] for part in untested) > _TESTED_AT_ONCE:
            sifted, untested = np.concatenate(untested, axis=1), [untested[0][:, :0]]
            for side, own in zip((alice, bob), sifted, strict=True):
                party = side.detectors.party
                findings.add_survey(
                    party, survey(Signals(party, own & 1, own >> 1, unit="sifted bits"))
                )
        if pairing.has_given_up:
            break
    findings.note("both", "pairs", None if pairing.clock else f"gives no key: {NO_PAIRS}")
    if clock := pairing.clock:
        scale, sides = alice.file.scale, (alice.detectors, bob.detectors)
        findings.comparison, findings.timing, findings.scale = comparison, timing, scale
        findings.clock = {"offset": -clock.offset / scale, "drift": -pairing.mean_drift}
        findings.note("both", "timing", objection := timing.by_basis().objection(*sides, scale))
        if not objection and (warning := timing.by_basis().warning(*sides, scale)):
            findings.warnings.append(f"The recording {warning}")
    return comparison


def _sifted(states: Codes, alice: Detectors, bob: Detectors) -> Codes:
    """And thinned, as the pairs of a round would be."""
    is_kept = states[0] >> 1 == states[1] >> 1
    if alice.is_thinned or bob.is_thinned:
        chances = np.array(alice.kept_shares)[states[0]] * np.array(bob.kept_shares)[states[1]]
        is_kept &= np.random.default_rng().random(len(chances)) < chances
    return states[:, is_kept]


def _describe(findings: Findings, recording: TagRecording) -> None:
    detectors, gaps, scale = recording.detectors, recording.gaps, recording.file.scale
    channels = {state: channel for channel, state in detectors.channels.items()}
    tally, counts = recording.tally.as_json(), recording.channel_counts
    findings.note(detectors.party, "gaps between clicks", recording.objection())
    findings.parties[detectors.party] = {
        "file": str(recording.file.path),
        "read": recording.file.description,
        "rows": sum(counts.values()),
        "span": (recording.last_time - recording.first_time) / scale,
        "channels": counts,
        "detectors": {
            name: {
                "channel": channels[state],
                "clicks": counts[channels[state]],
                **{what: tally[what][state] for what in ("echoes", "vetoed", "in_double_clicks")},
                "least_gap": int(least) / scale if least < LARGEST_TIME else None,
                "followed_share": float(gaps.followed_shares()[state]),
                "kept_share": detectors.kept_shares[state],
            }
            for (state, name), least in zip(enumerate(STATE_NAMES), gaps.least, strict=True)
        },
    }


def _key_bits(pairs: Any, rules: AliceRules) -> int:
    bases = by_basis(pairs).values()
    if not all(basis["sifted_bits"] and basis["qber"] < 0.5 for basis in bases):
        return 0
    total = sum(basis["sifted_bits"] for basis in bases)
    rounds = -(-total // rules.full_round_bits)
    known = calibration_size(total // rounds)
    share = max(0, 1 - known / total) / rounds
    parts = [
        Expectation(share * bits, basis["qber"], known * bits / total)
        for basis in bases
        if (bits := basis["sifted_bits"])
    ]
    key_bits = plan_sample(parts, rules.round_epsilon).key_bits
    return rounds * key_bits if key_bits > TAG_KEY_BITS else 0
