"""Which faults strike where: everywhere in turn, or at random."""

import random

from qke.common.protocols import PROTOCOLS
from support.simulation.link import Link
from support.simulation.miniature import RESERVE_BITS, Scenario

# A crash leaves what was already sent on its way. A cut loses it, and a mute tells nobody.
CRASHES_AND_CUTS = ("crash alice", "crash bob", "cut link")
FAULTS = (*CRASHES_AND_CUTS, "mute link", "crash channel", "tap channel")
# Each with its weight. See `Hardships` for those that last.
_WEIGHTS = dict(zip(FAULTS, (6, 6, 6, 2, 2, 2), strict=True)) | {
    "besiege link": 2,
    "fill alice": 1,
    "fill bob": 1,
    "forge tags": 2,
    "add equal key": 1,
    "add unequal key": 1,
}
ALL_FAULTS = tuple(_WEIGHTS)
_SOURCES = [(0.5, "qubit"), (0.5, "qubit"), (0.7, "qubit"), (0.7, "decoy")]
# The bits at the start, of the reserve, of κ and of the applications' pools.
_STORES = [(RESERVE_BITS, 8192, 0)] * 6 + [
    (600, 8192, 0),
    (1024, 8192, 6000),
    (0, 8192, 700),
    (100, 8192, 0),
    (0, 0, 9000),
]


def run(scenario, seed=0, faults=None):
    try:
        return Link(scenario, seed, faults).run()
    except Exception as error:
        error.add_note(f"to repeat: Link({scenario}, {seed}, {faults}).run()")
        raise


def every_point(scenario):
    """One fault in each run, of each kind at each point. Yields the fault and the finished link."""
    for point, label in enumerate(run(scenario).points):
        for fault in CRASHES_AND_CUTS + ("crash channel",) * ("channel" in label):
            faults = {point: (fault,)}
            yield faults, run(scenario, faults=faults)


def every_point_of_recovery(scenario, first, link):
    """A second fault at each point between the first and the end of the next greeting."""
    (start,) = first
    for point in range(start + 1, link.points.index("alice hears welcome", start + 1) + 3):
        for fault in CRASHES_AND_CUTS:
            yield run(scenario, faults=first | {point: (fault,)})


def random_schedule(seed):
    dice = random.Random(f"schedule {seed}")
    calibrates = dice.random() < 0.15
    protocol, (reserve_bits, kappa_bits, pool_bits) = [*PROTOCOLS][seed % 3], dice.choice(_STORES)
    z_basis, source = dice.choice(_SOURCES) if protocol == "finite-key" else _SOURCES[0]
    calibrates |= source == "decoy"
    scenario = Scenario(
        protocol,
        rounds=dice.choice((1, 1, 1, 2, 3, 4)),
        window=dice.choice((2, 3, 8)),
        draws=dice.randint(1, 2),
        calibrates=calibrates,
        loss=0.25 * calibrates,
        mu=dice.choice((20, 20, 20, 0)) if protocol == "improved" else 20,
        z_basis=z_basis,
        source=source,
        reserve_bits=reserve_bits,
        kappa_bits=8192 if protocol == "original" else kappa_bits,
        pool_bits=pool_bits,
    )
    faults, point = {}, dice.randrange(5 + 25 * scenario.rounds)
    for _ in range(dice.randint(1, 3)):
        faults[point] = tuple(dice.choices(ALL_FAULTS, _WEIGHTS.values(), k=dice.choice((1, 1, 2))))
        # Often so soon that it strikes the recovery from the one before.
        point += dice.randint(1, dice.choice((8, 8, 30)))
    return run(scenario, seed, faults)


def changing_schedule(seed):
    """A link whose key has an ε at some times and none at others, as its users change settings."""
    dice = random.Random(f"changes {seed}")
    scenario = Scenario(
        "improved",
        rounds=dice.randint(3, 5),
        window=dice.choice((1, 3)),
        has_large_c=True,
        epsilon=dice.choice(("none", "none", "auto")),
        # So little that rounds soon pay with key that the link has made, or that lay in its pool.
        reserve_bits=dice.choice((0, 512, 512, 1024)),
        kappa_bits=dice.choice((3060, 8192, 8192)),
        pool_bits=dice.choice((0, 4000)),
    )
    weights = _WEIGHTS | {"change settings": 20, "forge tags": 12, "add equal key": 6}
    faults, point = {}, dice.choice((0, 30, 55))
    for _ in range(dice.randint(3, 6)):
        point += dice.randint(1, dice.choice((8, 40)))
        faults[point] = tuple(dice.choices([*weights], weights.values(), k=dice.choice((1, 2))))
    return run(scenario, seed, faults)
