"""`qke inspect`: what a recording holds, before any key is risked."""

from __future__ import annotations

import json
import os
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from qke.cli import flags
from qke.cli.choices import chosen_form, chosen_rules
from qke.common.errors import InputError

if TYPE_CHECKING:
    from qke.lab.inspection.findings import Findings

_DRAFT_TITLE = """\
Drafted by `qke inspect` from a calibration run. Check it against what you know.
Key from that same run, which `fitted_to` marks, has no ε."""


def add_flags(command: flags.Parser) -> None:
    command.add_value("file", Path, "FILE", "Alice's recording, or one of both parties")
    command.add_value("bobs_file", Path, "FILE", "Bob's recording", nargs="?")
    command.add_value("--plot", Path, "FILE", "draw it, as .png, .svg or .pdf")
    command.add_value("--draft", Path, "FILE", "write an apparatus file, fitted to these time tags")
    flags.add_raw_form(command)
    command.add_value("--epsilon", flags.epsilon, "E", "for the key to expect (1e-10)")
    flags.add_source(command)
    flags.add_json(command)


def run(arguments: Namespace) -> int:
    from qke.cli.inspect_report import render_findings
    from qke.cli.progress import RunProgress

    if arguments.draft and os.path.lexists(arguments.draft):
        raise InputError(f"{arguments.draft} exists, and qke never overwrites; name another file")
    with RunProgress() as progress:
        progress.show_on_terminal("Reading the recording")
        findings = _inspect(arguments)
    if arguments.draft:
        _write_draft(arguments.draft, findings)
    if arguments.plot:
        from qke.lab.figures.finite_figure import save_figure
        from qke.lab.inspection.plots import draw_findings

        save_figure(arguments.plot, draw_findings(findings))
    print(json.dumps(findings.as_json()) if arguments.json else render_findings(findings))
    return 0


def _inspect(arguments: Namespace) -> Findings:
    from qke.common.files.apparatus import PARTIES

    form, rules = chosen_form(arguments, arguments.apparatus), chosen_rules(arguments)
    paths = [arguments.file, *filter(None, [arguments.bobs_file])]
    if len(paths) == 2 and paths[0].resolve() == paths[1].resolve():
        del paths[1]
    files = [form.tag_file(path, party) for path, party in zip(paths, PARTIES, strict=False)]
    if tags := [file for file in files if file]:
        from qke.lab.inspection.tags import inspect_tags

        if len(tags) < len(files):
            raise InputError(f"only {tags[0].path} holds time tags; give two files of one kind")
        stated = form.detectors("alice"), form.detectors("bob")
        return inspect_tags(tags, stated, rules, refit=bool(arguments.draft))
    from qke.lab.inspection.tables import inspect_tables

    if arguments.draft:
        raise InputError(f"{paths[0]}: --draft needs time tags, with a time and a channel a row")
    if len(paths) == 1 and form.holds_both_parties(paths[0]):
        paths *= 2
    return inspect_tables(dict(zip(PARTIES, paths, strict=False)), form, rules)


def _write_draft(path: Path, findings: Findings) -> None:
    from qke.common.files.apparatus import render_apparatus
    from qke.common.files.text import create_bytes

    if not findings.fitted:
        raise InputError("--draft needs both parties' clicks; give the other party's file too")
    with create_bytes(path, private=False) as file:
        file.write(render_apparatus(*findings.fitted, _DRAFT_TITLE).encode())
