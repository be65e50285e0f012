"""Tables drawn at random: a right one gives its content, and no other gives a traceback."""

import contextlib

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from qke.common.errors import InputError
from qke.common.files.recordings.measurements import Measurements
from qke.common.files.recordings.readers import open_recording
from support import tables
from support.tables import DETECTED, INDEX, LEVELS, TRUTH, assert_holds, spelled, where_detected

SEEDED = settings(
    max_examples=80,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
one_of = st.sampled_from
PARTIES = [("alice", "bob"), ("Tx", "Rx"), ("SENDER", "RECEIVER")]
NAMES = one_of(
    [
        *("bit", "basis", "state", "index", "click", "lost", "mu", "angle", "q", "", "alice"),
        *("alice_bit", "alice_basis", "bob_bit", "bob_basis", "rx_state", "bit_a", "result"),
    ]
)
CELLS = one_of(
    [
        *("0", "1", "0", "1", "-1", "Z", "X", "H", "D", "45", "|+>", "-", "0.5", "decoy", ""),
        *('"', '"1"', "#", "1e99", "9" * 30, "nan", "1,0", " ", "\r", "٣", "²"),
    ]
) | st.text(max_size=3)


@st.composite
def two_party_tables(draw):
    naming, columns = draw(one_of(["{0}_{1}", "{1}_{0}", "{1}({0})", "{0}'s.{1}"])), {}
    loss = draw(one_of([None, "flag", "-1"]))
    for prefix, (party, (bits, bases)) in zip(draw(one_of(PARTIES)), TRUTH.items(), strict=True):
        if draw(st.booleans()):
            words = draw(one_of(["H V D A", "0 90 45 135", "0 1 + -", "0° 90° 45° -45°"]))
            name, cells = "polarisation", spelled(2 * bases + bits, words)
        else:
            name, cells = draw(one_of(["bit", "state", "outcome"])), bits
            words = draw(one_of(["0 1", "Z X", "+ x", "Z H"]))
            columns[naming.format(prefix, "basis")] = spelled(bases, words)
        is_marked = party == "bob" and loss == "-1"
        columns[naming.format(prefix, name)] = where_detected(cells, "-1") if is_marked else cells
    optional = {"pulse": INDEX, "mu": spelled(LEVELS, "0.5 0.1 0"), "note": INDEX[::-1]}
    columns |= {name: cells for name, cells in optional.items() if draw(st.booleans())}
    columns |= {"detected": DETECTED} if loss == "flag" else {}
    names, delimiter = draw(st.permutations(list(columns))), draw(one_of(",;\t "))
    content = tables.table(delimiter.join(names), *map(columns.get, names), delimiter=delimiter)
    return draw(one_of(["", "Run 5 of Alice and Bob\n", "# bit, basis\n\n"])) + content, names, loss


@SEEDED
@given(two_party_tables())
def test_a_right_table_gives_its_content(tmp_path, drawn):
    content, names, loss = drawn
    (path := tmp_path / "run.csv").write_text(content)
    hers, his = (open_recording(path, role=party) for party in TRUTH)
    rows = np.flatnonzero(DETECTED) if loss else np.arange(len(DETECTED))
    assert_holds(hers, "alice")
    assert_holds(his, "bob", rows)
    if hers.index is not None or loss:
        np.testing.assert_array_equal(his.index, rows if hers.index is None else hers.index[rows])
    np.testing.assert_array_equal(hers.intensities, LEVELS if "mu" in names else None)
    for recording in (hers, his):
        listed = [*recording.columns_used.values(), *recording.columns_ignored]
        assert sorted(listed) == sorted(names)


@settings(SEEDED, max_examples=250)
@given(
    st.lists(NAMES, max_size=5, unique=True),
    st.data(),
    one_of(",; "),
    one_of(["alice", "bob"]),
    one_of([None, None, "bit=q", "bob.state=q,ignore=click", "signal=1,decoy=0"]),
)
@pytest.mark.slow
def test_any_table_is_read_or_refused(tmp_path, names, data, delimiter, party, columns):
    full_row = st.lists(CELLS, min_size=len(names), max_size=len(names))
    rows = data.draw(st.lists(st.just(["1"] * len(names)) | full_row | st.lists(CELLS), max_size=5))
    path = tmp_path / "run.csv"
    path.write_text("".join(delimiter.join(row) + "\n" for row in [names, *rows]))
    with contextlib.suppress(InputError):
        recording = open_recording(path, role=party, columns=columns)
        if isinstance(recording, Measurements):
            assert len(recording.bits) == len(recording.bases) > 0
            assert recording.bits.max() <= 1 >= recording.bases.max()
            assert recording.index is None or (np.diff(recording.index) > 0).all()
        else:
            assert recording.length > 0
