from qke.cli.web.comparison import Comparison
from qke.common.bits import Bits
from qke.common.keys.key_file import KeyFile


def test_only_what_both_have_added_since_is_compared(tmp_path):
    comparison = Comparison(tmp_path / "alice", tmp_path / "bob")
    assert not comparison.advance()
    hers, his = KeyFile(tmp_path / "alice"), KeyFile(tmp_path / "bob")
    ones = Bits(b"\xff" * 20, 160)
    hers.append(ones[:84])
    assert not comparison.advance() and comparison.latest is None
    hers.append(ones[:84])
    his.append(ones[:84])
    assert comparison.advance() and comparison.latest == 0
    his.append(Bits(bytes(11), 88)[:84])
    assert comparison.advance() and comparison.latest == 76 / 80
