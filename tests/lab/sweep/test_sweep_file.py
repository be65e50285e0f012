import csv
import io

import pytest

from qke.common.errors import InputError
from qke.lab.sweep.counts import totals
from qke.lab.sweep.sweep_file import open_sweep, read_sweep
from support.sweeps import LONG_SAMPLE, SAMPLE, SAMPLE_FLAGS, added_up, sweep

TEXT = SAMPLE.read_text()
TABLE = list(csv.reader(TEXT.splitlines()))


def saved(table, encoding="utf-8", **dialect):
    text = io.StringIO()
    csv.writer(text, **dialect).writerows(table)
    return text.getvalue().encode(encoding)


def with_column(name, change):
    at = TABLE[0].index(name)
    return [TABLE[0], *([*row[:at], change(row[at]), *row[at + 1 :]] for row in TABLE[1:])]


RESAVED = {
    "excel": saved(TABLE, "utf-8-sig"),
    "unicode text": saved(TABLE, "utf-16", delimiter="\t"),
    "german": saved(with_column("qber", lambda cell: cell.replace(".", ",")), delimiter=";"),
    "percent": saved(with_column("qber", lambda cell: f"{float(cell):.2%}")),
    "thousands": saved(with_column("samples", lambda cell: f"{int(cell):,}")),
    "floats": saved(with_column("undetected", lambda cell: f"{cell}.0"), quoting=csv.QUOTE_ALL),
    "old mac": saved(TABLE, lineterminator="\r"),
    "no last line end": TEXT.rstrip().encode(),
    "sorted": saved([TABLE[0], *sorted(TABLE[1:], reverse=True)]),
    "columns reversed": saved([row[::-1] for row in TABLE]),
    "upper case": TEXT.upper().encode(),
    "joined": saved([*TABLE[:3], TABLE[0], *TABLE[3:]]),
    "title and notes": saved(
        [["Messung für Bob"], [], *([*row, "two\nlines"] for row in TABLE), [""] * 18], "cp1252"
    ).replace(b'setting,"two\nlines"', b"setting,note"),
}


def test_the_stored_format_is_still_read():
    ours = {
        (setting.code.name, setting.qber, setting.decoder): vars(counts)
        for setting, counts in totals(read_sweep(SAMPLE).rows).items()
    }
    assert len(ours) == 6
    assert ours == added_up(SAMPLE)


def test_the_stored_counts_are_what_the_seed_gives_today(tmp_path):
    sweep(tmp_path / "a.csv", f"{SAMPLE_FLAGS} --samples 1200")
    stored, fresh = (totals(read_sweep(path).rows) for path in (SAMPLE, tmp_path / "a.csv"))
    assert stored.keys() == fresh.keys()
    for setting, counts in stored.items():
        # Another CPU may round a product differently, and so end a few hard blocks otherwise.
        assert fresh[setting].errors == pytest.approx(counts.errors, abs=3)


@pytest.fixture(scope="module")
def extended(tmp_path_factory):
    path = tmp_path_factory.mktemp("extended") / "a.csv"
    path.write_text(TEXT)
    sweep(path, f"{SAMPLE_FLAGS} --samples 1250")
    return totals(read_sweep(path).rows)


@pytest.mark.parametrize("content", RESAVED.values(), ids=RESAVED)
def test_a_file_saved_by_a_spreadsheet_resumes_and_keeps_its_bytes(tmp_path, content, extended):
    path = tmp_path / "a.csv"
    path.write_bytes(content)
    assert totals(read_sweep(path).rows) == totals(read_sweep(SAMPLE).rows)
    assert sweep(path, f"{SAMPLE_FLAGS} --samples 1250") == 0
    assert totals(read_sweep(path).rows) == extended
    assert path.read_bytes().startswith(content)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_last_line_cut_at_any_byte_is_left_out_and_replaced(tmp_path, encoding):
    path, rows = tmp_path / "a.csv", read_sweep(SAMPLE).rows
    whole = TEXT.encode(encoding)
    before = TEXT[: TEXT.rindex("\n", 0, -1) + 1].encode(encoding)
    for length in range(len(before), len(TEXT.rstrip().encode(encoding))):
        path.write_bytes(whole[:length])
        with open_sweep(path) as writer:
            assert writer.sheet.rows == rows[:-1]
            writer.append(rows[-1])
        assert path.read_bytes() == whole


def test_format_2_holds_iterations_and_rows_without_a_key():
    settings = totals(read_sweep(LONG_SAMPLE).rows)
    assert {
        (s.code.name, s.code.n, hasattr(s.code, "m"), s.decoder, s.iterations) for s in settings
    } == {
        ("PG1(2,3)", 73, True, "spa", 1000),
        ("long.qc", 64_800, False, "spa", 100),
    }


@pytest.mark.parametrize("which", [0, -1], ids=["iterations", "no key"])
def test_a_crash_in_a_format_1_files_first_new_row_loses_nothing(tmp_path, which):
    path, old, new = (
        tmp_path / "a.csv",
        read_sweep(SAMPLE).rows,
        read_sweep(LONG_SAMPLE).rows[which],
    )
    path.write_text(TEXT)
    with open_sweep(path) as writer:
        writer.append(new)
    whole = path.read_text()
    assert whole.startswith(TEXT)
    assert read_sweep(path).rows == [*old, new]
    for length in range(len(TEXT), len(whole) - 1):
        path.write_text(whole[:length])
        with open_sweep(path) as writer:
            assert writer.sheet.rows == old
            writer.append(new)
        assert path.read_text() == whole


def test_a_format_1_file_resumes_beside_another_iteration_limit(tmp_path, extended):
    path = tmp_path / "a.csv"
    path.write_text(TEXT)
    sweep(path, f"{SAMPLE_FLAGS} --samples 40 --iterations 1000")
    sweep(path, f"{SAMPLE_FLAGS} --samples 1250 --iterations 100")
    found = totals(read_sweep(path).rows)
    assert {setting: found.pop(setting) for setting in extended} == extended
    assert [counts.samples for counts in found.values()] == [40] * 6


def test_a_cut_header_is_completed(tmp_path):
    path = tmp_path / "a.csv"
    for length in (0, 1, 30, TEXT.index("\n")):
        path.write_text(TEXT[:length])
        with open_sweep(path):
            assert path.read_text() == TEXT[: TEXT.index("\n") + 1]


def test_a_cut_line_is_named_also_after_a_spreadsheet_padded_it(tmp_path, capsys):
    path = tmp_path / "a.csv"
    path.write_bytes(saved([*TABLE[:-1], TABLE[-1][:3] + [""] * 14]))
    assert sweep(path, f"{SAMPLE_FLAGS} --samples 1200") == 0
    assert f"line {len(TABLE)}: cut off" in capsys.readouterr().err
    assert {point["samples"] for point in added_up(path).values()} == {1200}


def with_cell(column, cell):
    table = [list(row) for row in TABLE]
    table[2][TABLE[0].index(column)] = cell
    return saved(table)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (with_cell("samples", "many"), "line 3: samples is 'many'"),
        (with_cell("samples", "1.2E+03"), "line 3: samples .* all its digits"),
        (with_cell("undetected", "-1"), "line 3: undetected"),
        (with_cell("undetected", "99999"), "line 3: the errors do not fit"),
        (with_cell("qber", "0.03"), "line 3: qber .0.03, perhaps rounded"),
        (with_cell("decoder", "fast"), "line 3: .*not what the sweep wrote"),
        (with_cell("decoder", "spa-1000"), "line 3: .*not what the sweep wrote"),
        (with_cell("m", ""), "line 3: m is empty"),
        (LONG_SAMPLE.read_bytes().replace(b",spa,", b",,", 1), "decoder is empty"),
        (with_cell("format", "3"), "line 3: .*upgrade qke"),
        (saved([*TABLE[:2], TABLE[2][:4], *TABLE[3:]]), "line 3: undetected is empty"),
        (saved([*TABLE, TABLE[1]]), f"line {len(TABLE) + 1}: .*same samples as line 2"),
        ((TEXT + "measured on Monday, by me").encode(), f"line {len(TABLE) + 1}: .* is empty"),
        (saved([row[1:] for row in TABLE]), "line 1: .*0 columns named code"),
        (TEXT.replace('"', "").replace("\n", '\n"', 1).encode(), "line 2: a quotation mark"),
        (b"name,price\ntea,3\n", "line 1: no header of a sweep file"),
        (b"PK\x03\x04....", "spreadsheet"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_damaged_file_is_refused_by_line_and_left_alone(tmp_path, content, message):
    path = tmp_path / "a.csv"
    path.write_bytes(content)
    with pytest.raises(InputError, match=message), open_sweep(path):
        pass
    assert path.read_bytes() == content
