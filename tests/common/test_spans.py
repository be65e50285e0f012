import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from qke.common.spans import Spans

PAIRS = st.lists(st.tuples(st.integers(0, 40), st.integers(0, 40)), max_size=6)


def members(pairs):
    return sorted({each for start, stop in pairs for each in range(start, stop)})


@settings(derandomize=True, database=None)
@given(PAIRS, PAIRS, st.integers(0, 45))
def test_spans_behave_as_sets(first, second, count):
    a, b, x, y = Spans(first), Spans(second), set(members(first)), set(members(second))
    assert [members(each) for each in (a | b, a & b, a - b)] == list(
        map(sorted, (x | y, x & y, x - y))
    )
    assert a.take(np.arange(41)).tolist() == sorted(x)
    assert (a.size, members(a.head(count))) == (len(x), sorted(x)[:count])
    assert a | a.holes == Spans.between(a.start, a.stop)
    assert Spans.of_edges(a.edges) == a
    positions = np.array(sorted(y), np.int64)
    assert a.among(positions).take(positions).tolist() == sorted(x & y)
