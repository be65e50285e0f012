"""`qke code`."""

from __future__ import annotations

import json
import sys
import zipfile
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qke.cli import flags
from qke.common.defaults import EPSILON
from qke.common.errors import InputError

if TYPE_CHECKING:
    from qke.common.codes.assisted import Code, Parameters
    from qke.common.codes.gf2 import Sparse
    from qke.common.files.matrices.library import Checks


def add_flags(command: flags.Parser) -> None:
    command.add_value(
        "code",
        str,
        "NAME|FILE",
        "a name such as pg1-2-5-9-2, or a parity-check matrix (alist, Matrix Market, dense "
        "text, .qc, LDPC4QKD's JSON, .npy, .npz, .mat); leave it out to list the paper's codes",
        nargs="?",
    )
    command.add_value("--code2", str, "NAME|FILE", "C2, which erases Eve's knowledge (C1)")
    command.add_value(
        "--export",
        Path,
        "FILE",
        "write H, H1p, E1, F1, H2p, E2 and F2 to a .npz file, or H to an .alist file",
    )
    flags.add_json(command)


def run(arguments: Namespace) -> int:
    from qke.common.codes.keyless import why_no_key
    from qke.common.codes.limits import DECODER_LIMITS
    from qke.common.files.matrices.library import read_pair
    from qke.common.files.matrices.readers import write_alist

    if arguments.code is None:
        if arguments.code2 is not None or arguments.export:
            raise InputError("--code2 and --export need a code, as in `qke code pg1-2-5-9-2`")
        _list_paper(arguments.json)
        return 0
    export: Path | None = arguments.export
    if export:
        _check_export(export, sources=(arguments.code, arguments.code2))
    checks = read_pair(arguments.code, arguments.code2, DECODER_LIMITS)
    if export and export.suffix.lower() == ".alist":
        write_alist(checks.H1, export)
    elif export:
        if reason := why_no_key(checks.H1):
            raise InputError(f"cannot export the key's matrices: {reason}; export H to an .alist")
        _write_npz(checks.build(), export)
    facts = _all_facts(checks)
    print(json.dumps(facts) if arguments.json else _describe(facts, checks))
    if export:
        print(f"Wrote {export}", file=sys.stderr)
    return 0


def _list_paper(as_json: bool) -> None:
    from qke.common.codes.names import PAPER_TABLES
    from qke.common.files.matrices.library import load_parameters

    codes = (
        {"table": table} | _facts(str(name), load_parameters(str(name)))
        for table, names in PAPER_TABLES.items()
        for name in names
    )
    if as_json:
        print(json.dumps({"codes": list(codes)}))
        return
    print(
        f"{'Table':<7}{'Code':<15}{'n':>6}{'m':>7}{'c':>7}{'Rank':>7}{'Net rate':>10}{'ε up to':>9}"
    )
    for code in codes:
        row = "{table:<7}{code:<15}{n:>6}{m:>7}{c:>7}{rank:>7}{net_rate:>10.4f}"
        reach = f"{code['epsilon_reach']:>9.1%}" if code["epsilon_reach"] else ""
        print(row.format_map(code) + reach, flush=True)


def _all_facts(checks: Checks) -> dict[str, Any]:
    from qke.common.codes.assisted import fingerprint
    from qke.common.codes.keyless import why_no_key
    from qke.common.files.matrices.library import parameters_of

    H1, H2 = checks.H1, checks.H2
    if reason := why_no_key(H1):
        unknown = dict.fromkeys(("m", "c", "rank", "net_rate", "epsilon_reach"))
        facts = {"code": checks.name, "n": H1.shape[1], **unknown, "no_key": reason}
    else:
        facts = _facts(checks.name, parameters_of(H1, H2))
    facts |= _shape(H1) | {"fingerprint": fingerprint(H1, H2)}
    if checks.files:
        facts["files"] = [
            {"path": str(path), "format": f.format, "orientation": f.orientation, "notes": f.notes}
            for path, f in checks.files
        ]
    return facts


def _facts(name: str, code: Parameters) -> dict[str, Any]:
    from qke.lab.figures.paper_rate import epsilon_reach

    return {
        "code": name,
        "n": code.n,
        "m": code.m,
        "c": code.c,
        "rank": code.rank,
        "net_rate": code.net_rate,
        "epsilon_reach": epsilon_reach(code),
    }


def _shape(H: Sparse) -> dict[str, Any]:
    import numpy as np

    rows, columns = np.diff(H.indptr), np.bincount(H.indices, minlength=H.shape[1])
    return {
        "rows": len(rows),
        "row_weights": [int(rows.min()), int(rows.max())],
        "column_weights": [int(columns.min()), int(columns.max())],
    }


def _describe(facts: dict[str, Any], checks: Checks) -> str:
    def span(weights: list[int]) -> str:
        return " to ".join(map(str, dict.fromkeys(weights)))

    rows = [
        *_describe_key(facts),
        ("Rows of H", f"{facts['rows']:,}, of weight {span(facts['row_weights'])}"),
        ("Columns of H", f"{facts['n']:,}, of weight {span(facts['column_weights'])}"),
        ("Fingerprint", facts["fingerprint"]),
    ]
    for path, file in checks.files:
        size = "{:,} checks on {:,} bits".format(*file.H.shape)
        rows += [
            ("File", f"{path}, read as {file.format}"),
            ("Orientation", f"{file.orientation}: {size}. For the other, {file.remedy}."),
            *(("Note", note) for note in file.notes),
        ]
    return "\n".join(f"{label:<24}{value}" for label, value in rows)


def _describe_key(facts: dict[str, Any]) -> list[tuple[str, str]]:
    block = ("Block, n", f"{facts['n']:,} bits")
    if reason := facts.get("no_key"):
        return [("Code", f"{facts['code']}, for sweeps and decoding"), block, ("No key", reason)]
    gain = "" if facts["net_rate"] > 0 else " (no gain: it cannot expand a key)"
    return [
        ("Code", "{code}, [[{n},{m};{c}]]".format_map(facts)),
        block,
        ("Key made, m", f"{facts['m']:,} bits"),
        ("Preshared key spent, c", f"{facts['c']:,} bits"),
        ("Syndrome, rank of H", f"{facts['rank']:,} bits"),
        ("Net rate, (m − c)/n", f"{facts['net_rate']:.4f}{gain}"),
        ("ε for improved", _describe_reach(facts)),
    ]


def _describe_reach(facts: dict[str, Any]) -> str:
    if reach := facts["epsilon_reach"]:
        return f"{EPSILON:g} in usual rounds, up to an error rate of {reach:.1%} if blocks decode"
    return "none: c is too small" if facts["net_rate"] > 0 else "none"


def _check_export(path: Path, sources: tuple[str | None, ...]) -> None:
    if path.suffix.lower() not in (".npz", ".alist"):
        raise InputError(f"cannot tell the format of {path}; end its name with .npz or .alist")
    if not path.parent.is_dir():
        raise InputError(f"there is no folder {path.parent}; create it, or export elsewhere")
    if any(source and Path(source).resolve() == path.resolve() for source in sources):
        raise InputError(f"{path} is the matrix being read; export to another file")


def _write_npz(code: Code, path: Path) -> None:
    import numpy as np

    from qke.common.codes.assisted import completion
    from qke.common.codes.gf2 import Matrix
    from qke.common.files.text import create_bytes

    matrices = {"H": Matrix.from_sparse(code.H)} | completion(code)
    # As numpy.savez_compressed, but one array at a time and at the quickest level.
    with (
        create_bytes(path, private=False) as file,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        for name, matrix in matrices.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, matrix.to_array())
