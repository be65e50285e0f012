import pytest

from qke.common.errors import InputError
from qke.common.files.apparatus import Detectors, read_apparatus, render_apparatus

FULL = """\
version = 1
columns = ["channel", "time"]
window = 12.5
veto = 650
anticorrelated = "X"

[alice]
channels = { 0 = "H", 1 = "V", 2 = "D", 3 = "A" }
delays = { 1 = 70, 3 = -15.5 }
dead_time = 280
efficiencies = { 3 = 0.75 }

[bob]
channels = { ch1 = "v", ch2 = "h", ch3 = "R", ch4 = "L" }
dead_time = { ch1 = 600, H = 300 }
efficiencies = { ch1 = 1.25 }
"""


def read(tmp_path, text):
    (tmp_path / "a.toml").write_text(text)
    return read_apparatus(tmp_path / "a.toml")


def test_every_key_is_read_and_written_back(tmp_path):
    apparatus = read(tmp_path, FULL)
    alice, bob = apparatus.alice, apparatus.bob
    assert (alice.window, alice.veto, alice.columns) == (12.5, 650, ("channel", "time"))
    assert (alice.delays, alice.dead_times) == ((0, 70, 0, -15.5), (280,) * 4)
    assert (alice.kept_shares, bob.kept_shares) == ((1, 1, 0.75, 1), (1, 0.8, 1, 1))
    assert bob.channels == {"ch1": 1, "ch2": 0, "ch3": 2, "ch4": 3}
    assert (bob.dead_times, bob.flipped_bases, alice.flipped_bases) == ((300, 600, 0, 0), (1,), ())
    assert read(tmp_path, render_apparatus(alice, bob, "A title")) == apparatus


def test_only_the_version_is_required_and_the_veto_follows_the_dead_time(tmp_path):
    assert read(tmp_path, "version = 1").bob == Detectors("bob")
    apparatus = read(tmp_path, "version = 1\n[bob]\ndead_time = 50")
    assert (apparatus.alice.veto, apparatus.bob.veto) == (0, 50)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version = 1\n", "", "version = 1"),
        ("version = 1", "version = 2", "line 1: .*upgrade"),
        ("window", "windw", "line 3: .*did you mean 'window'"),
        ("12.5", '"1 ns"', "line 3: .*own ticks"),
        ("12.5", "0", "line 3: .*positive"),
        ("12.5", "nan", "line 3: .*positive"),
        ("650", "500", "line 4: .*shorter than Bob's dead time of 600"),
        ('"X"', "true", "line 5: "),
        ('"X"', '"Y"', "line 5: .*lists bases"),
        ('1 = "V"', '1 = "H"', "line 8: .*twice"),
        ('0 = "H"', "H = 0", "line 8: .*give each channel its state"),
        ('3 = "A"', '3 = "R"', "line 8: .*three bases"),
        ("1 = 70", "7 = 70", "line 9: .*channels are 0, 1, 2, 3"),
        ("{ 1 = 70, 3 = -15.5 }", "[0, 70, 0, 0]", "line 9: .*written as"),
        ("280", "-280", "line 10: "),
        ("0.75", "75", "line 11: .*ratio"),
        ("3 = 0.75", "3 = 0.8, 2 = 1.25", "line 11: .*not both"),
        ("efficiencies = { ch1 = 1.25 }", "veto = 5", "line 16: .*above the first section"),
        ("veto = 650", "dead_time = 5", r"line 4: .*below \[alice\]"),
        ("[bob]", "[bobb]", "line 13: .*did you mean 'bob'"),
        ("{ ch1 = 1.25 }\n", "{ ch1 = 1.2", "line 16: "),
    ],
)
def test_a_mistake_is_named_with_its_line(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, FULL.replace(old, new, 1))
