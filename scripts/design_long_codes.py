"""Regenerate common/codes/long_codes.json, the description of the long codes.

    python scripts/design_long_codes.py profiles     search the degree profiles, then calibrate
    python scripts/design_long_codes.py calibration  only measure how much syndrome blocks need

Every draw is seeded, and cost is counted in edge updates, not in seconds. Both stages are noisy:
any change to the decoder leads to other figures of the same quality. Parties need equal profiles,
so raise VERSION whenever they, or the construction, change.
"""

import argparse
import json
import math
import statistics
from dataclasses import asdict, astuple
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.stats import binom

from qke.common.bits import Bits
from qke.common.codes.long import MIN_ROWS, LongCode, Shape, build_code
from qke.common.codes.long_design import Calibration, Design, Profile, load_design
from qke.common.decoding.quasi_cyclic import BlockDecoder
from qke.common.security.parameter_estimation import entropy

VERSION = 1
SEED = 2013
OUTPUT = Path(__file__).parents[1] / "common" / "codes" / "long_codes.json"

# Each error rate, with the efficiency f at which its profile should decode most cheaply.
TARGETS = {0.005: 1.13, 0.02: 1.09, 0.05: 1.06, 0.1: 1.04}
START = Profile(8, 0.18, 11.5, 0.085, 29, 0.11)
GENERATIONS, POPULATION, SURVIVORS = 14, 16, 5

# (lifting, columns): mostly the fewer columns that each lifting size serves, which do worse.
CALIBRATED_SIZES = ((32, 48), (32, 128), (32, 400), (64, 560), (128, 560), (256, 560), (256, 1000))
CALIBRATED_QBERS = (0.002, 0.0035, 0.005, 0.0075, 0.01, 0.015, 0.02, 0.035, 0.05, 0.08, 0.11)


def rows_to_decode(
    code: LongCode, qber: float, weight: int, patience: int, rng: np.random.Generator
) -> tuple[int, int]:
    """(rows, iterations) that correct `weight` random errors, adding one row at each stall."""
    shape = code.shape
    errors = np.zeros(shape.block_bits, np.uint8)
    errors[rng.choice(shape.block_bits, weight, replace=False)] = 1
    syndrome = code.syndrome(Bits.pack(errors), 0, shape.rows).reshape(shape.rows, -1)
    decoder = BlockDecoder(code, shape.block_bits, qber)
    decoder.add_syndrome(syndrome[: shape.first_rows - 1].reshape(-1))
    for rows in range(shape.first_rows, shape.rows + 1):
        decoder.add_syndrome(syndrome[rows - 1])
        if decoder.decode(patience) is not None:
            break
    return rows, decoder.iterations


def cost(profile: Profile, qber: float, rng: np.random.Generator) -> float:
    """The log of edge updates a bit at the target efficiency, plus a fine for further rows."""
    rows = round(1024 * TARGETS[qber] * entropy(qber))
    code = build_code(Shape(256, 1024, rows), profile)
    weight = round(qber * code.shape.block_bits)
    used, iterations = np.mean([rows_to_decode(code, qber, weight, 6, rng) for _ in range(3)], 0)
    return math.log(iterations * len(code.edge_columns) / 1024) + 20 * float(used / rows - 1)


def search_profile(qber: float, start: Profile, rng: np.random.Generator) -> Profile:
    """An evolution strategy on the logs of the profile. Averaging the survivors damps the noise."""

    def profile(point: NDArray[np.float64]) -> Profile:
        return Profile(*np.exp(point).round(3).tolist())

    centre = np.log(astuple(start))
    lowest, highest = np.log([3, 0.01] * 3), np.log([48, 0.6] * 3)
    for generation in range(GENERATIONS):
        steps = rng.normal(0, 0.18 * 0.91**generation, (POPULATION // 2, len(centre)))
        points = np.clip(centre + np.concatenate((steps, -steps)), lowest, highest)
        costs = [cost(profile(point), qber, rng) for point in points]
        centre = points[np.argsort(costs)[:SURVIVORS]].mean(axis=0)
        print(f"{qber:.1%}: {math.exp(statistics.median(costs)):.0f} {profile(centre)}", flush=True)
    return profile(centre)


def measure_need(design: Design, lifting: int, columns: int, qber: float) -> tuple[float, float]:
    """The median and deviation of the rows that a block needs, over its entropy in rows."""
    rng = np.random.default_rng([SEED, lifting, columns, round(qber * 1e4)])
    bits, entropy_rows = lifting * columns, columns * entropy(qber)

    def needs(first_rows: float, blocks: int) -> NDArray[np.int64]:
        first = max(MIN_ROWS, math.floor(first_rows))
        shape = Shape(lifting, columns, first)
        code = build_code(shape, design.profile(first / columns))
        weights = binom.ppf((np.arange(blocks) + 0.5) / blocks, bits, qber).astype(int)
        return np.array([rows_to_decode(code, qber, weight, 4, rng)[0] for weight in weights])

    # Close in on a code that starts a little below the median, as those of a link do.
    median = 1.04 * entropy_rows
    for blocks in (3, 8):
        median = float(np.quantile(needs(median, blocks), 0.3)) - 0.5
    rows = needs(median, min(max(40, 5_000_000 // bits), 600))
    # A block that took r rows needed between r − 1 and r.
    median, high = np.quantile(rows - rng.random(len(rows)), [0.5, 0.933])
    # A few blocks can show less spread than the number of errors alone is known to cause.
    least = math.sqrt(qber * (1 - qber) / bits) * math.log2(1 / qber - 1) * columns
    deviation = max((high - median) / 1.5, least * min(median / entropy_rows, 1.1))
    return round(float(median / entropy_rows), 4), round(float(deviation / entropy_rows), 4)


def calibrate(design: Design) -> Calibration:
    medians, deviations = [], []
    for lifting, columns in CALIBRATED_SIZES:
        needs = [measure_need(design, lifting, columns, qber) for qber in CALIBRATED_QBERS]
        print(lifting * columns, "bits:", *needs, flush=True)
        medians.append([median for median, _ in needs])
        deviations.append([deviation for _, deviation in needs])
    sizes = [lifting * columns for lifting, columns in CALIBRATED_SIZES]
    return Calibration(sizes, list(CALIBRATED_QBERS), medians, deviations)


def search_profiles() -> Design:
    rng = np.random.default_rng(SEED)
    rates = [round(f * entropy(qber), 4) for qber, f in TARGETS.items()]
    profiles = [search_profile(qber, START, rng) for qber in TARGETS]
    return Design(VERSION, rates, profiles, Calibration([], [], [], []))


def as_json(value: object, indent: str = "") -> str:
    """Indented, but with each row of a table on one line."""
    inner = indent + "  "
    if isinstance(value, dict):
        lines = [f'{inner}"{key}": {as_json(item, inner)}' for key, item in value.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list) and isinstance(value[0], list | dict):
        return "[\n" + ",\n".join(inner + json.dumps(row) for row in value) + f"\n{indent}]"
    return json.dumps(value)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("stage", choices=("profiles", "calibration"))
    design = search_profiles() if parser.parse_args().stage == "profiles" else load_design()
    design = Design(VERSION, design.syndrome_rates, design.profiles, calibrate(design))
    OUTPUT.write_text(as_json(asdict(design)) + "\n")


if __name__ == "__main__":
    main()
