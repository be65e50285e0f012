"""The paper's three tables, and the sweep behind its figures (section IV)."""

from dataclasses import dataclass
from pathlib import Path

from qke.common.codes.names import PAPER_TABLES, CodeName
from qke.common.files.matrices.library import load_parameters
from qke.common.files.text import create_bytes
from qke.lab.sweep.runner import Goal
from qke.lab.sweep.sampling import load_subject
from qke.lab.sweep.sweep_format import as_text

PAPER_SAMPLES = 200_000
# The paper does not say which codes it selected. Each (c_sp, r_sp) here leads in some family.
_SPLITS = ((1, 1), (9, 2), (8, 2), (7, 2), (10, 3), (9, 3), (8, 3), (10, 4), (9, 4))
_QBERS = [step / 200 for step in range(17)]
_FROM_TWO_PERCENT = _QBERS[4:]
_SHORT_BLOCK = 1000


@dataclass(frozen=True)
class Budget:
    samples: int
    max_errors: int | None


# Minutes in all. Short blocks are cheap, and only they show undetected errors.
_QUICK_SHORT = Budget(50_000, 2000)
_QUICK_LONG = Budget(2500, 128)


def figure_codes() -> dict[CodeName, list[float]]:
    """The codes to draw, and the paper's error rates for each."""
    selected = {
        name: _FROM_TWO_PERCENT
        for name in (*PAPER_TABLES["II"], *PAPER_TABLES["III"])
        if (name.column_split, name.row_split) in _SPLITS
    }
    return selected | dict.fromkeys(PAPER_TABLES["I"], _QBERS)


def goals(full: bool, max_errors: int | None) -> list[Goal]:
    planned = []
    for name, qbers in figure_codes().items():
        subject = load_subject(str(name))
        quick = _QUICK_SHORT if subject.code.n < _SHORT_BLOCK else _QUICK_LONG
        budget = Budget(PAPER_SAMPLES, None) if full else quick
        limit = max_errors or budget.max_errors
        planned += [Goal(subject, "spa", qber, budget.samples, limit) for qber in qbers]
    return planned


def write_tables(folder: Path) -> list[Path]:
    """Each table as CSV, and all three in one page, from the ranks of the codes' matrices."""
    texts = {}
    page = []
    for number, (numeral, names) in enumerate(PAPER_TABLES.items(), 1):
        rows = ["code,s,c_sp,r_sp,n,m,c,net_rate"]
        page += [f"## Table {numeral}", "", "| Code | [[n,m;c]] | R_net |", "|---|---|---|"]
        for name in names:
            code = load_parameters(str(name))
            numbers = (name.s, name.column_split, name.row_split, code.n, code.m, code.c)
            rows.append(",".join((as_text(str(name)), *map(str, numbers), f"{code.net_rate:.4f}")))
            page.append(f"| {name} | [[{code.n},{code.m};{code.c}]] | {code.net_rate:.4f} |")
        page.append("")
        texts[folder / f"table{number}.csv"] = "\n".join(rows) + "\n"
    texts[folder / "tables.md"] = "\n".join(page)
    for path, text in texts.items():
        with create_bytes(path, private=False) as file:
            file.write(text.encode())
    return list(texts)
