"""`qke rate` for `improved`."""

import json
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import asdict

from qke.cli.choices import given
from qke.common.defaults import OPTICS, flag
from qke.common.errors import InputError
from qke.common.limits import MAX_ROUND_BITS
from qke.common.protocol.agreed_code import fixed_code
from qke.common.settings import AliceRules, validated
from qke.lab.figures.paper_rate import USUAL_SIFTED_BITS, PaperForecast, forecast

_NOT_FOR_IT = (*OPTICS, "z_basis", "counts", "leak_factor", "plot")
_ROW = "{:>10}  {:>8}  {:>6}  {:>10}  {:<14}  {:>11}  {:>10}  {:>10}"


def run_paper(arguments: Namespace, qbers: Sequence[float]) -> int:
    for key in given(arguments, _NOT_FOR_IT):
        raise InputError(f"{flag(key)} is not for {arguments.protocol}; leave one of them out")
    sifted_bits = arguments.round_bits or USUAL_SIFTED_BITS
    chosen = given(arguments, tuple(AliceRules.model_fields)) | {"round_bits": MAX_ROUND_BITS}
    rules = validated(AliceRules, chosen, flag)
    fixed = fixed_code(rules)
    points = [forecast(rules, fixed, sifted_bits, qber) for qber in qbers]
    epsilon = rules.round_epsilon
    if arguments.json:
        setting = {"protocol": rules.protocol, "round_bits": sifted_bits, "epsilon": epsilon}
        print(json.dumps(setting | {"rates": [asdict(point) for point in points]}))
        return 0
    print(f"{rules.protocol}, {sifted_bits:,} sifted bits a round, ε = {epsilon:g}\n")
    print(
        _ROW.format(
            "Error rate",
            "Net rate",
            "Limit",
            "Key less κ",
            "Code",
            "Blocks kept",
            "Rule needs",
            "κ",
        )
    )
    for point in points:
        print(_describe(point))
    return 0


def _describe(point: PaperForecast) -> str:
    rates = f"{100 * point.qber:g}%", f"{point.net_rate:.4f}", f"{point.limit:.4f}"
    if not point.key_bits:
        return f"{_ROW.format(*rates, *[''] * 5).rstrip()}  no key"
    needed = f"{point.needed_bits:,}"
    blocks = f"{point.kept:,}/{point.blocks:,}"
    return _ROW.format(
        *rates, f"{point.key_bits:,}", point.code, blocks, needed, f"{point.kappa_bits:,}"
    )
