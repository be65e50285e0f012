"""What a node knows of every link, and the paths that follow from it."""

from collections.abc import Mapping
from itertools import pairwise

from qke.common.errors import NoKey
from qke.node.messages import FAULTS, Advert, Fault, LinkState, encode
from qke.node.network import Network

# From one site to its neighbour. A link has a pool for each direction.
Step = tuple[str, str]
_MOST_NAMED = 4


class Routes:
    def __init__(self, network: Network) -> None:
        self.adverts: dict[str, Advert] = {}
        self._network = network
        self._states: dict[str, dict[str, LinkState]] = {site: {} for site in network.neighbours}

    def is_news(self, advert: Advert) -> bool:
        if advert.site not in self._states:
            return False
        known = self.adverts.get(advert.site)
        if known is None or advert.serial != known.serial:
            return known is None or advert.serial > known.serial
        # A node that has restarted may repeat a serial. All nodes must prefer the same one.
        return encode(advert) > encode(known)

    def learn(self, advert: Advert) -> None:
        self.adverts[advert.site] = advert
        self.set_states(advert.site, advert.links)

    def set_states(self, site: str, links: list[LinkState]) -> None:
        self._states[site] = {state.neighbour: state for state in links}

    def states_along(self, path: list[str]) -> list[LinkState]:
        return [self._states[site][neighbour] for site, neighbour in pairwise(path)]

    def fault(self, step: Step, bits: int, needs_epsilon: bool = False) -> Fault | None:
        site, neighbour = step
        if needs_epsilon and not self._network.neighbours[site][neighbour].require_epsilon:
            return "no_epsilon"
        near, far = self._states[site].get(neighbour), self._states[neighbour].get(site)
        if near and near.fault:
            return near.fault
        if near is None or far is None:
            return "unknown"
        # The receiver must collect the pad, although its own pool does not matter.
        if far.fault in ("silent", "no_epsilon"):
            return far.fault
        if near.capacity_bits < bits:
            return "small"
        return "low" if near.bits < bits else None

    def find(
        self,
        source: str,
        target: str,
        bits: int,
        needs_epsilon: bool = False,
        failed: Mapping[Step, Fault] = {},
    ) -> list[str]:
        """The path of fewest links that each hold `bits`. Ties go by the file's order."""
        came_from, frontier, blocked = {source: source}, [source], dict[Step, Fault]()
        for site in frontier:
            if site == target:
                path = [target]
                while path[-1] != source:
                    path.append(came_from[path[-1]])
                return path[::-1]
            for neighbour in self._network.neighbours[site]:
                if neighbour in came_from:
                    continue
                step = site, neighbour
                if fault := failed.get(step) or self.fault(step, bits, needs_epsilon):
                    blocked[step] = fault
                else:
                    came_from[neighbour] = site
                    frontier.append(neighbour)
        # A spur that leads nowhere is not to blame.
        beyond = self._network.reachable(target, without=came_from)
        in_the_way = {step: fault for step, fault in blocked.items() if step[1] in beyond}
        raise NoKey(f"no path from {source} to {target}: {self.describe(in_the_way)}")

    def describe(self, faults: Mapping[Step, Fault]) -> str:
        named = [
            f"the link {self._network.neighbours[site][neighbour].name} {FAULTS[fault]}"
            for (site, neighbour), fault in faults.items()
        ]
        more = [f"and {len(named) - _MOST_NAMED} more"] if len(named) > _MOST_NAMED else []
        return "; ".join(named[:_MOST_NAMED] + more)
