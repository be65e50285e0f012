"""An inspection of tables or of sifted bits. The key to expect comes from a rehearsal."""

import os
from collections.abc import Iterator, Mapping
from contextlib import closing
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from qke.common.defaults import ROUND_BITS
from qke.common.files.apparatus import STATE_NAMES
from qke.common.files.recordings.measurements import Measurements, SiftedBits
from qke.common.files.recordings.spellings import Party
from qke.common.files.tags.tag_file import Codes
from qke.common.keys.seeding import RESERVE_BITS, seed_stores
from qke.common.protocol.recording_reader import RecordingReader
from qke.common.randomness import Randomness
from qke.common.settings import AliceRules
from qke.lab.inspection.findings import Comparison, Findings
from qke.lab.memory import End, LinkInMemory
from qke.lab.party import open_party
from qke.lab.raw_data import RawForm

Recording = Measurements | SiftedBits
_AT_ONCE = 1 << 24


def inspect_tables(paths: Mapping[Party, Path], form: RawForm, rules: AliceRules) -> Findings:
    readers = {party: form.read(path, party, os.urandom(32)) for party, path in paths.items()}
    recordings = [reader.recording for reader in readers.values()]
    has_bases = all(isinstance(each, Measurements) for each in recordings)
    findings = Findings("table" if has_bases else "sifted bits")
    for party, reader in readers.items():
        _describe(findings, party, paths[party], reader)
    if len(readers) == 2:
        for hers, his in _matched(*recordings):
            findings.comparison = findings.comparison or Comparison()
            findings.comparison.add(hers, his)
        _rehearse(findings, readers["alice"], readers["bob"], rules)
    return findings


def _describe(findings: Findings, party: Party, path: Path, reader: RecordingReader) -> None:
    recording, counts = reader.recording, np.zeros(4, np.int64)
    for states in _states(recording):
        counts += np.bincount(states, minlength=4)
    findings.add_survey(party, reader.survey(party, has_epsilon=True))
    names = "01" if isinstance(recording, SiftedBits) else STATE_NAMES
    used = ", ".join(f"{role} from {name!r}" for role, name in recording.columns_used.items())
    ignored = ", ".join(map(repr, recording.columns_ignored))
    findings.parties[party] = {
        "file": str(path),
        "read": (used or "bits") + f"; ignored {ignored}" * bool(ignored),
        "rows": reader.rows,
        "detectors": {name: {"clicks": int(n)} for name, n in zip(names, counts, strict=False)},
    }


def _states(recording: Recording) -> Iterator[Codes]:
    if isinstance(recording, Measurements):
        yield 2 * recording.bases + recording.bits
    else:
        for start in range(0, recording.length, _AT_ONCE):
            yield recording.read(start, min(_AT_ONCE, recording.length - start)).unpack()


def _matched(alice: Recording, bob: Recording) -> Iterator[tuple[Codes, Codes]]:
    """Nothing if the rows cannot be matched, which the rehearsal then explains."""
    if isinstance(alice, SiftedBits) and isinstance(bob, SiftedBits) and alice.length == bob.length:
        yield from zip(_states(alice), _states(bob), strict=True)
    if not (isinstance(alice, Measurements) and isinstance(bob, Measurements)):
        return
    hers, his = next(_states(alice)), next(_states(bob))
    if alice.has_index and bob.has_index:
        numbers = alice.index, bob.index
    elif alice.listed == bob.listed:
        numbers = _places(alice), _places(bob)
    elif len(alice) == len(bob):
        numbers = np.arange(len(alice)), np.arange(len(bob))
    else:
        numbers = _places(alice), bob.index if bob.has_index else None
    if numbers[0] is not None and numbers[1] is not None:
        _, her_rows, his_rows = np.intersect1d(numbers[0], numbers[1], True, return_indices=True)
        yield hers[her_rows], his[his_rows]


def _places(table: Measurements) -> NDArray[np.int64]:
    return table.detections.places if table.detections else np.arange(len(table))


def _rehearse(
    findings: Findings, hers: RecordingReader, his: RecordingReader, rules: AliceRules
) -> None:
    """The real protocol, on stores that exist only in memory. Its key is thrown away."""
    stores = seed_stores((None, None), Randomness(), ROUND_BITS // 2, RESERVE_BITS)
    with closing(stores[0]), closing(stores[1]):
        alice = End(open_party("alice", rules, stores[0], reader=hers))
        LinkInMemory(alice, End(open_party("bob", rules, stores[1], reader=his))).run()
    findings.expected_key_bits = sum(map(len, alice.keys))
    if alice.keys:
        # Her table can have failed only in rows that Bob's veto or thinning has taken out.
        findings.health["alice"] = dict.fromkeys(findings.health["alice"])
    elif not findings.objections:
        cause = (alice.done and alice.done.detail) or alice.reports[-1].detail
        findings.warnings.append(f"A run would give no key: {cause}")
