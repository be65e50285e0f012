"""Two folders that fill while the parties run."""

import json
import shutil

import numpy as np
import pytest

from qke.cli.main import run
from qke.common.protocol import messages
from support.recordings import table_pair
from support.services import Services, qke, wait_until
from support.time_tags import RawLink, apart, entangled, write_apparatus, write_tags


class Folders(RawLink):
    def __init__(self, folder, **rules):
        super().__init__(folder, **rules)
        self.paths = folder / "hers", folder / "his"
        for path in self.paths:
            path.mkdir()
        self.apparatus = None

    def restart(self):
        self.start(*self.paths, self.apparatus)

    def add(self, name, rows, seed, sides=(0, 1)):
        for side in sides:
            table = table_pair(rows, seed=seed)[side]
            states = np.array([*"HVDA"])[2 * table.bases + table.bits]
            (self.paths[side] / name).write_text("state\n" + "\n".join(states) + "\n")

    def journal(self, role="alice"):
        lines = (self.folder / f"{role}-home" / "recordings.jsonl").read_text().splitlines()
        return {each["file"]: each["reason"] or each["state"] for each in map(json.loads, lines)}


@pytest.fixture
def link(tmp_path):
    link = Folders(tmp_path)
    link.restart()
    return link


def test_each_file_gives_key_as_it_comes_and_stays_where_it_is(link):
    link.wait()
    for number in range(3):
        link.add(f"run{number}.csv", 40_000, number)
        link.wait()
        assert len(link.alice.keys) == number + 1
    assert link.key_bits > 15_000
    assert link.journal() == link.journal("bob") == {f"run{n}.csv": "used" for n in range(3)}
    assert [len(list(path.iterdir())) for path in link.paths] == [3, 3]
    assert not (link.alice.done or link.bob.done)
    link.sent.clear()
    link.restart()
    link.wait()
    assert not link.messages(messages.NextFile)


def test_short_files_wait_and_are_joined(link):
    for number in range(8):
        link.add(f"{number}.csv", 5000, number)
        link.wait()
        assert number or "too short" in link.notices["alice"][-1]
    assert link.key_bits > 1000
    assert link.journal()["0.csv"] == link.journal()["1.csv"] == "used"


def test_improved_waits_for_more_files_before_it_would_give_up_its_epsilon(tmp_path):
    """The first file alone would give key with the fixed E1."""
    link = Folders(tmp_path, protocol="improved")
    link.restart()
    for number in range(3):
        link.add(f"{number}.csv", 24_000, number)
        link.wait()
        assert number or "too short" in link.notices["alice"][-1]
    assert link.key_bits and link.stores[1].state.standing == "has_epsilon"
    assert link.journal()["0.csv"] == "used"


def test_bad_files_are_set_aside_and_spoil_no_others(link):
    for number in range(4):
        link.add(f"good{number}.csv", 20_000, number)
    link.add("strangers.csv", 20_000, 10, sides=[0])
    link.add("strangers.csv", 20_000, 11, sides=[1])
    link.add("cut.csv", 20_000, 12)
    (link.paths[1] / "cut.csv").write_text("state\nH\nV\nQ\n")
    link.add("lonely.csv", 20_000, 13, sides=[1])
    for path in link.paths:
        shutil.copy(path / "good0.csv", path / "the-same.csv")
        (path / "notes.toml").write_text("no recording")
    link.wait(15)
    assert len(link.alice.keys) == 1
    assert 14_000 < link.key_bits < 20_000
    fates = link.journal("bob")
    assert [fates.pop(f"good{number}.csv") for number in range(4)] == ["used"] * 4
    for name, cause in {"strangers": "differ", "cut": "line 4", "lonely": "unmatched"}.items():
        assert cause in fates.pop(f"{name}.csv")
    assert "holds bits of good0.csv again" in fates.pop("the-same.csv")
    assert not fates

    link.add("cut.csv", 20_000, 12, sides=[1])
    link.add("lonely.csv", 20_000, 13, sides=[0])
    link.wait(6)
    assert link.journal()["cut.csv"] == link.journal("bob")["lonely.csv"] == "used"


def test_a_file_that_is_still_open_for_writing_is_left_alone(link):
    link.add("run.csv", 40_000, 1)
    with (link.paths[0] / "run.csv").open("a"):
        link.wait(6)
        assert not link.messages(messages.NextFile)
    link.wait()
    assert link.key_bits


def test_time_tags_pair_by_name_whatever_their_party_and_format(tmp_path):
    link = Folders(tmp_path)
    link.apparatus = write_apparatus(tmp_path)
    link.restart()
    for number in range(3):
        hers, his = entangled(20_000, clock=apart, seed=number)
        write_tags(link.paths[0] / f"alice_run{number}.npy", hers, "alice")
        write_tags(link.paths[1] / f"Run{number}.bob.csv", his, "bob")
    link.wait(5)
    assert link.key_bits > 5000
    assert list(link.journal().values()) == ["used"] * 3


CRASHES = "NextFile Kept Settled ProbedBits Calibrated BasisSample Ready Commit FileDone"


@pytest.mark.parametrize("kind", CRASHES.split())
def test_a_crash_neither_reuses_a_file_nor_forgets_it(link, kind):
    for number in range(2):
        link.add(f"{number}.csv", 20_000, number)
    link.wait(until=lambda: link.next_kind() == kind)
    assert link.link.on_the_way
    link.sent.clear()
    link.restart()
    link.wait(15)
    fates = [*link.journal().values(), *link.journal("bob").values()]
    assert len(fates) == 4
    is_spent = kind in ("BasisSample", "Ready", "Commit", "FileDone")
    assert len(link.messages(messages.BasisSample)) == (not is_spent)
    assert all("has fed this pool" in fate or fate == "used" for fate in fates)
    assert is_spent or (link.key_bits and set(fates) == {"used"})
    assert kind != "FileDone" or set(fates) == {"used"}
    assert link.stores[0].state.tails == link.stores[1].state.tails


@pytest.mark.slow
def test_the_services_serve_key_while_files_arrive_and_after_a_kill(tmp_path):
    def arrive(name, seed):
        for role, clicks in zip(("alice", "bob"), entangled(clock=apart, seed=seed), strict=True):
            write_tags(tmp_path / role / f"{name}.csv", clicks, role)

    def wait_for(words):
        wait_until(lambda: all(words in link.log(role) for role in ("alice", "bob")))

    apparatus = write_apparatus(tmp_path)
    with Services(tmp_path / "link", protocol="finite-key") as link:
        for role in ("bob", "alice"):
            (tmp_path / role).mkdir()
            with link.config(role).open("a") as config:
                config.write(f'raw = "../../{role}"\napparatus = "{apparatus}"\n')
            link.start(role)
        arrive("first", seed=1)
        for role in ("alice", "bob"):
            (tmp_path / role / "cut.csv").write_text("time,channel\n1,1\n2,")
        wait_for("'first.csv' is used")
        wait_for("'cut.csv' is set aside")
        link.kill("bob")
        arrive("second", seed=2)
        link.start("bob")
        wait_for("'second.csv' is used")
        key_id, key = qke("keys", "take", link.folder).stdout.split()
        assert key in qke("keys", "get", link.folder, key_id).stdout
        assert link.log("alice").count("'first.csv' is used") == 1


@pytest.mark.parametrize("kind", ["pulses", "packed"])
def test_pulses_and_sifted_bits_are_joined_too(tmp_path, kind):
    flags, rules = ["--format", "packed", "--length", "16000"], {"protocol": "improved"}
    if kind == "pulses":
        rules = {"intensities": "0.6,0.15,0.0002", "intensity_shares": "0.6,0.3,0.1"}
        flags = [f"--{key.replace('_', '-')}={value}" for key, value in rules.items()]
        flags += ["--source=decoy", "--z-basis=0.7", "--qber=0.005", "--length=4e6"]
        rules |= {"source": "decoy"}
    link = Folders(tmp_path, **rules)
    for number in range(3):
        assert run(["record", str(tmp_path / "run"), *flags]) == 0
        for path, folder in zip(sorted((tmp_path / "run").iterdir()), link.paths, strict=True):
            path.rename(folder / f"{number}{path.suffix}")
    link.restart()
    link.wait(5)
    assert [len(join.pieces) for join in link.messages(messages.Join)] == [3]
    assert link.key_bits
    assert list(link.journal().values()) == ["used"] * 3
