"""The network file, which is the same at every node: sites, links and each application's home."""

import difflib
import json
import os
import re
from collections.abc import Iterable, Iterator
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, Field, StrictBool, ValidationError

from qke.common.certificates.authority import RESERVED
from qke.common.errors import InputError
from qke.common.files.text import file_error
from qke.common.files.toml import read_toml
from qke.common.settings import SAE_ID_RULE, Credentials, Endpoint, Settings, is_sae_id

FORMAT_VERSION = 1
MAX_SITES = 2000
_LIMIT_BYTES = 1 << 22
# It names a folder and a certificate's holder too, and a hyphen joins two in a link's name.
_SITE_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_]{0,31}")


def site_name(name: str) -> str:
    if not _SITE_NAME.fullmatch(name):
        raise InputError(
            f"{name[:64]!r} cannot name a site; use up to 32 of A-Z, a-z, 0-9 and '_', "
            "as in new_york"
        )
    return name


def _sae_id(name: str) -> str:
    if not is_sae_id(name):
        raise InputError(SAE_ID_RULE)
    return name


SiteName = Annotated[str, AfterValidator(site_name)]
SaeId = Annotated[str, AfterValidator(_sae_id)]


class Site(Settings):
    name: SiteName
    # Where its neighbours reach its node.
    address: Endpoint


class Application(Settings):
    name: SaeId
    site: SiteName
    require_epsilon: StrictBool = False


class End(Credentials):
    """A link's key service at one site, and who that site's node is to it."""

    site: SiteName
    api: Endpoint
    sae_id: SaeId


class Link(Settings):
    require_epsilon: StrictBool = False
    ends: list[End] = Field(alias="end", min_length=2, max_length=2)

    @property
    def name(self) -> str:
        return "-".join(end.site for end in self.ends)

    def end_at(self, site: str) -> End:
        return next(end for end in self.ends if end.site == site)


class Network(Settings):
    sites: list[Site] = Field(alias="site", max_length=MAX_SITES)
    applications: list[Application] = Field(alias="application", default_factory=list)
    links: list[Link] = Field(alias="link")

    @cached_property
    def neighbours(self) -> dict[str, dict[str, Link]]:
        """For each site, its links by the site at their other end."""
        neighbours: dict[str, dict[str, Link]] = {site.name: {} for site in self.sites}
        for link in self.links:
            first, second = (end.site for end in link.ends)
            neighbours[first][second] = neighbours[second][first] = link
        return neighbours

    @cached_property
    def application(self) -> dict[str, Application]:
        return {application.name: application for application in self.applications}

    def reachable(self, start: str, without: Iterable[str] = ()) -> set[str]:
        """The sites that links join to `start`, on paths that pass none of `without`."""
        closed, found, frontier = set(without), {start}, [start]
        for site in frontier:
            news = self.neighbours[site].keys() - found - closed
            found |= news
            frontier.extend(news)
        return found

    def check(self) -> None:
        _refuse_twice("site", (site.name.lower() for site in self.sites))
        _refuse_twice("address", (str(site.address) for site in self.sites))
        _refuse_twice("application", (each.name for each in self.applications))
        names = [site.name for site in self.sites]
        for application in self.applications:
            _require_site(names, application.site, f"the application {application.name!r}")
            if application.name.lower() in RESERVED:
                raise InputError(f"{application.name!r} names a service; rename the application")
        for link in self.links:
            for end in link.ends:
                _require_site(names, end.site, f"the link {link.name}")
            if len({end.site for end in link.ends}) < 2:
                raise InputError(f"the link {link.name} joins a site to itself")
            if len({end.sae_id for end in link.ends}) < 2:
                raise InputError(f"the two ends of the link {link.name} need different sae_ids")
        _refuse_twice("link", ("-".join(sorted(link.name.split("-"))) for link in self.links))
        if not self.links:
            raise InputError("a network needs a link")
        mainland = self.reachable(self.links[0].ends[0].site)
        if island := [name for name in names if name not in mainland]:
            raise InputError(
                f"no path of links joins {', '.join(island[:8])} to {self.links[0].ends[0].site}; "
                "add a link, or make separate networks"
            )

    def render(self) -> str:
        lines = [f"version = {FORMAT_VERSION}"]
        for site in self.sites:
            lines += _table("site", site, "name", "address")
        for application in self.applications:
            lines += _table("application", application, *Application.model_fields)
        for link in self.links:
            lines += _table("link", link, "require_epsilon")
            for end in link.ends:
                lines += _table("link.end", end, "site", "api", "sae_id", *Credentials.model_fields)
        return "\n".join(lines) + "\n"


def read_network(path: Path) -> Network:
    table, _ = read_toml(path, ["version"], _LIMIT_BYTES)
    if str(table.pop("version", None)) != str(FORMAT_VERSION):
        raise file_error(
            path,
            f"this qke reads network files that begin with `version = {FORMAT_VERSION}`; "
            "add that line, or upgrade qke if a newer one wrote the file",
        )
    try:
        network = Network.model_validate(table)
        network.check()
    except ValidationError as error:
        raise file_error(path, _explained(error)) from None
    except InputError as error:
        raise file_error(path, str(error)) from None
    for link in network.links:
        link.ends[:] = [_located(end, path.parent) for end in link.ends]
    return network


def check_site(path: Path, network: Network, site: str) -> None:
    """That the file at `path` lists this site, and that its link ends' files are on this host."""
    if site not in network.neighbours:
        raise file_error(
            path, f"it lists no site {site!r}, but {', '.join([*network.neighbours][:8])}"
        )
    for link in network.neighbours[site].values():
        for key in Credentials.model_fields:
            if not os.access(file := getattr(link.end_at(site), key), os.R_OK):
                raise file_error(
                    path,
                    f"the link {link.name} has no {key} at {site}: {file} is missing or "
                    "unreadable; put it there, or correct the path",
                )


def _located(end: End, folder: Path) -> End:
    return end.model_copy(
        update={key: folder / getattr(end, key) for key in Credentials.model_fields}
    )


def _refuse_twice(kind: str, names: Iterable[str]) -> None:
    seen: set[str] = set()
    for name in names:
        if name in seen:
            raise InputError(f"the {kind} {name!r} is listed twice; keep one")
        seen.add(name)


def _require_site(names: list[str], name: str, user: str) -> None:
    if name not in names:
        spellings = {each.lower(): each for each in names}
        near = difflib.get_close_matches(name.lower(), spellings, 1)
        raise InputError(
            f"{user} names the site {name!r}, which is not listed; "
            + (f"did you mean {spellings[near[0]]!r}?" if near else "add a [[site]] for it")
        )


def _explained(error: ValidationError) -> str:
    # A misspelt key is also a missing one, and its spelling says more.
    problem = min(error.errors(), key=lambda each: each["type"] != "extra_forbidden")
    *tables, key = (str(part + 1) if isinstance(part, int) else part for part in problem["loc"])
    if problem["type"] == "missing":
        cause = f"{key} is missing; add it"
    elif problem["type"] == "extra_forbidden":
        cause = f"unknown key {key[:64]!r}; correct or remove it"
    elif key == "end":
        cause = "a link needs exactly two [[link.end]] tables"
    elif problem["type"] == "list_type":
        cause = f"begin each {key} with [[{key}]], in double brackets"
    else:
        message = problem["msg"].removeprefix("Value error, ")
        cause = f"{key}: {message[0].lower()}{message[1:]}"
    return f"{' '.join(tables)}: {cause}" if tables else cause


def _table(title: str, entry: Settings, *keys: str) -> Iterator[str]:
    yield f"\n[[{title}]]"
    for key in keys:
        value: Any = getattr(entry, key)
        yield f"{key} = {json.dumps(value if isinstance(value, bool) else str(value))}"
