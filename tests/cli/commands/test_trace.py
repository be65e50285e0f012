"""--trace-out and `qke trace`."""

import json
from dataclasses import replace
from xml.etree import ElementTree

import pytest

from qke.cli.main import run
from qke.common.keys.seeding import seed_stores
from qke.common.monitoring.trace import Tracer, merged, read_trace, write_trace
from qke.common.protocol.messages import Commit, Tag
from support.applications import Application
from support.relay import run_lockstep, seeded
from support.services import qke, wait_until
from support.threads import Threads


def traced(*cuts, **settings):
    """One connection for each cut, with one round each."""
    stores, tracer, entries = seed_stores((None, None), seeded("link"), 20_000), Tracer(), []
    for number, cut in enumerate(cuts or [None]):
        frames, _ = run_lockstep(
            stores, 1, str(number), cut, **{"code": "EG1(2,4)", "round_bits": 10_000} | settings
        )
        entries += [tracer.entry(*frame, time=len(entries)) for frame in frames]
    return entries


@pytest.fixture(scope="module")
def entries():
    return traced()


def spending(entries):
    return [(entry.type, *entry.spends) for entry in entries if entry.spends]


def test_it_marks_where_preshared_key_is_spent(entries):
    paid = [("tag", "tags"), ("commit", "kappa", "tags")]
    assert spending(entries) == paid
    original = [("syndromes", "kappa"), ("tag", "tags"), ("commit", "tags")]
    assert spending(traced(protocol="original")) == original
    assert spending(traced(Tag, None)) == [("welcome", "kappa", "tags"), *paid]
    assert spending(traced(Commit, None)) == [("tag", "tags"), ("welcome", "kappa", "tags"), *paid]


def test_bit_strings_are_given_by_length_and_qubits_by_their_round(entries):
    prepare = [entry for entry in entries if entry.type == "prepare"][-1]
    assert (prepare.round, prepare.step) == (2, "1-3")
    assert prepare.fields["bits"] == {"bytes": -(-prepare.fields["count"] // 8)}
    assert max(len(entry.line()) for entry in entries) < 1000
    assert Tracer().entry("alice", "bob", b"\xc1", 0).type == "unreadable"


def test_each_form_keeps_text_as_text(entries, tmp_path, capsys):
    write_trace(path := tmp_path / "t.jsonl", [*entries, replace(entries[0], note="<b>;#")])
    assert read_trace(path)[:-1] == entries
    shown = {}
    for form in ("text", "mermaid", "svg"):
        assert run(["trace", str(path), "--format", form]) == 0
        shown[form] = capsys.readouterr().out
        assert "Bob spends κ and tag keys" in shown[form]
    assert "hello (<b>;#)" in "".join(ElementTree.fromstring(shown["svg"]).itertext())
    assert "Alice->>Bob: hello (#60;b#62;#59;#35;)" in shown["mermaid"]
    assert "Channel->>Bob: outcomes, round 2, step 4" in shown["mermaid"]
    assert len(shown["text"].splitlines()) == len(entries) + 2


def test_a_trace_of_version_1_stays_readable_and_a_cut_line_is_left_out(tmp_path, capsys):
    (path := tmp_path / "t.jsonl").write_text(
        '{"version": 1, "time": 1798161500.5, "sender": "alice", "receiver": "bob", "type": "tag", '
        '"round": 2, "step": "11", "bytes": 48, "fields": {"tag": {"bytes": 16}}, '
        '"spends": ["tags"], "note": "", "service": "alice"}\n{"version": 1, "ti'
    )
    assert run(["trace", str(path), "--round", "2"]) == 0
    assert "Alice spends tag keys" in capsys.readouterr().out
    assert run(["trace", str(path), "--round", "3"]) == 2


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("a,b\n", "line 1: this is not a line"),
        ('{"time": "2026", "event": "round"}\n', "line 1: this is not a line"),
        ('{"version": 2}\n', "upgrade"),
        ('\n{"version": 1, "time": 0, "sender": "eve"}\n', "line 2: sender"),
        ("", "empty"),
    ],
)
def test_other_files_are_refused(text, complaint, tmp_path, capsys):
    (path := tmp_path / "t.jsonl").write_text(text)
    assert run(["trace", str(path)]) == 2
    assert complaint in capsys.readouterr().err


def test_no_other_file_is_overwritten(tmp_path):
    (path := tmp_path / "notes.txt").write_text("mine")
    demo = qke("demo", "--trace-out", path)
    assert (demo.returncode, path.read_text()) == (2, "mine")
    assert "is not a trace" in demo.stderr


def test_the_services_traces_merge_with_greetings_and_draws(tmp_path):
    paths = {role: tmp_path / f"{role}.jsonl" for role in ("channel", "bob", "alice")}
    with Threads(tmp_path / "link") as link:
        for role, path in paths.items():
            link.run(role, trace_out=path)
        wait_until(lambda: Application(link, "alice").call("enc_keys")[0] == 200)
    whole = merged([entry for path in paths.values() for entry in read_trace(path)])
    assert {"hello", "welcome", "draw", "drawn"} < {entry.type for entry in whole}
    first = [entry.type for entry in whole if entry.round == 1]
    assert sorted(first[2:4]) == ["measure", "prepare"]
    assert first[:2] + first[4:6] == ["proposal", "acceptance", "outcomes", "measured"]
    assert {entry.type for entry in read_trace(paths["channel"])} == {
        "prepare",
        "measure",
        "outcomes",
    }


@pytest.mark.slow
def test_a_paced_demo_takes_its_time_and_writes_its_trace(tmp_path):
    path = tmp_path / "demo.jsonl"
    report = json.loads(qke("demo", "--key-rate=400k", "--trace-out", path, "--json").stdout)
    assert 0 < report["net_key_bits"] <= 400_000 * report["seconds"]
    assert [entry.type for entry in read_trace(path)].count("commit") == report["rounds"] == 1
