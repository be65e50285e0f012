from pathlib import Path

import pytest

from qke.common.errors import InputError
from qke.node.network import check_site, read_network
from support.network_simulation import network_of

TEXT = network_of("paris-lyon lyon-nice").render()
LAST_LINK = TEXT[TEXT.rindex("[[link]]") :]


@pytest.fixture
def read(tmp_path):
    (tmp_path / "none").touch()

    def read(text, site="paris", encoding="utf-8"):
        (tmp_path / "network.toml").write_bytes(text.encode(encoding))
        network = read_network(tmp_path / "network.toml")
        check_site(tmp_path / "network.toml", network, site)
        return network

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_is_read_as_windows_saves_it_with_paths_from_its_folder(read, tmp_path, encoding):
    network = read(TEXT.replace("\n", "\r\n"), encoding=encoding)
    assert list(network.neighbours["lyon"]) == ["paris", "nice"]
    assert network.neighbours["lyon"]["nice"].end_at("nice").ca == tmp_path / "none"
    assert network.application["NICE"].site == "nice"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (TEXT + '[[site]]\nname = "Lyon"\naddress = "x:1"', "the site 'lyon' is listed twice"),
        (TEXT.replace("nice:1", "lyon:1"), "the address 'lyon:1' is listed twice"),
        (TEXT.replace("NICE", "LYON"), "the application 'LYON' is listed twice"),
        (TEXT + LAST_LINK, "the link 'lyon-nice' is listed twice"),
        (TEXT + LAST_LINK.replace("nice", "paris"), "the link 'lyon-paris' is listed twice"),
        (TEXT.removesuffix(LAST_LINK), "no path of links joins nice to paris"),
        (TEXT + LAST_LINK.replace("nice", "lyon"), "joins a site to itself"),
        (
            TEXT + LAST_LINK.replace("nice", "nize"),
            "'nize', which is not listed; did you mean 'nice'",
        ),
        (TEXT.replace('sae_id = "nice"', 'sae_id = "lyon"'), "need different sae_ids"),
        (TEXT.replace("NICE", "operator"), "'operator' names a service"),
        (TEXT.replace('certificate = "none"', 'certificate = "x.crt"'), "x.crt is missing"),
        (TEXT.replace('certificate = "none"\n', "", 1), "link 1 end 1: certificate is missing"),
        (TEXT.replace("sae_id", "sea_id", 1), "link 1 end 1: unknown key 'sea_id'"),
        (TEXT.replace("require_epsilon = false", 'require_epsilon = "no"'), "valid boolean"),
        (TEXT.replace("lyon:1", "lyon"), "site 2: address: 'lyon' is not an address"),
        (TEXT.replace('"nice"', '"new-york"'), "cannot name a site"),
        (TEXT[: TEXT.rindex("[[link.end]]")], "link 2: a link needs exactly two"),
        (TEXT.replace("version = 1", "version = 2"), "upgrade qke"),
        (TEXT.replace('name = "lyon"', "name = lyon"), "line 8"),
        ("version = 1\nlink = []\n[site]\n", "double brackets"),
        ("version = 1\nlink = []\nsite = []\n", "needs a link"),
    ],
    ids=lambda value: value if len(value) < 70 else "",
)
def test_a_wrong_file_gets_an_error_that_names_the_cause(read, text, cause):
    with pytest.raises(InputError, match=r"network\.toml") as error:
        read(text)
    assert cause in str(error.value)


def test_a_file_of_version_1_keeps_its_meaning():
    network = read_network(Path(__file__).parents[1] / "samples" / "network-v1.toml")
    assert [(link.name, link.require_epsilon) for link in network.links] == [("paris-lyon", True)]
    end = network.links[0].end_at("lyon")
    assert (str(end.api), end.sae_id, end.ca.name) == ("127.0.0.1:7509", "lyon-node", "ca.crt")
    assert [(each.site, each.require_epsilon) for each in network.applications] == [
        ("paris", False),
        ("lyon", False),
    ]


def test_a_node_needs_only_its_own_sites_files(read):
    text = TEXT.replace('private_key = "none"', 'private_key = "kept at paris"', 1)
    assert read(text, "lyon")
    with pytest.raises(InputError, match="the link paris-lyon has no private_key at paris"):
        read(text, "paris")
    with pytest.raises(InputError, match="no site 'rome'"):
        read(text, "rome")
