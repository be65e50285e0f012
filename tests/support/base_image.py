"""The image that the container tests build on: the official one, or a stand-in for it."""

import hashlib
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

PROJECT = Path(__file__).parents[2]
OFFICIAL = "python:3.11-slim"
_SUITE, _PYTHON, _GLIBC_MINOR = "bookworm", "3.11", 36
_SETTINGS = (
    "ENV PATH=/usr/local/bin:/usr/sbin:/usr/bin LANG=C.UTF-8",
    "ENV PIP_NO_INDEX=1 PIP_FIND_LINKS=/wheels PIP_BREAK_SYSTEM_PACKAGES=1",
)


def run(*command, check=True, **options):
    """A command's output. If it fails, so does the test, with all that it said."""
    __tracebackhide__ = True  # or pytest prints the environment
    done = subprocess.run(
        list(map(str, command)), stdin=subprocess.DEVNULL, capture_output=True, **options
    )
    said = (done.stdout + done.stderr).decode(errors="replace")[-6000:]
    assert not (check and done.returncode), f"{done.args} ended with {done.returncode}:\n{said}"
    return done.stdout.decode()


def base_image():
    """The official image is pulled only where no stand-in can be made."""
    if chosen := os.environ.get("QKE_BASE_IMAGE"):
        return chosen
    if _is_here(OFFICIAL) or not (shutil.which("debootstrap") and os.geteuid() == 0):
        return OFFICIAL
    project = tomllib.loads((PROJECT / "pyproject.toml").read_text())
    requirements = [*project["build-system"]["requires"], *project["project"]["dependencies"]]
    recipe = [Path(__file__).read_text(), (PROJECT / "constraints.txt").read_text(), requirements]
    name = f"qke-stand-in:{hashlib.sha256(repr(recipe).encode()).hexdigest()[:12]}"
    if not _is_here(name):
        _make_stand_in(name, requirements)
    return name


def _is_here(image):
    return bool(run("docker", "images", "--quiet", image))


def _make_stand_in(name, requirements):
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor() as pool:
        root, wheels = Path(scratch) / "root", Path(scratch) / "wheels"
        download = pool.submit(_download_wheels, wheels, requirements)
        _unpack_debian(root)
        download.result()
        wheels.rename(root / "wheels")
        run("tar", "--create", "--file", f"{root}.tar", "--directory", root, ".")
        run("docker", "import", *(f"--change={line}" for line in _SETTINGS), f"{root}.tar", name)


def _unpack_debian(root):
    # Python runs without the packages' install scripts, which would take most of the time.
    packages = "--include=python3-pip,python-is-python3"
    run("debootstrap", "--foreign", "--variant=minbase", packages, _SUITE, root)
    unpack = 'dpkg-deb --fsys-tarfile "$0" | tar --extract --keep-directory-symlink -C "$1"'
    for package in (root / "var/cache/apt/archives").glob("*.deb"):
        run("bash", "-o", "pipefail", "-c", unpack, package, root)
    run("chroot", root, "python3", "-m", "compileall", "-q", f"/usr/lib/python{_PYTHON}")
    # debootstrap can leave a link here, and BuildKit mounts only on a folder.
    if (root / "proc").is_symlink():
        (root / "proc").unlink()
        (root / "proc").mkdir()
    for spare in ("var/cache/apt", "var/lib/apt", "usr/share/doc", "usr/share/locale"):
        shutil.rmtree(root / spare)


def _download_wheels(folder, requirements):
    """For the stand-in's Python and C library, whatever this machine has."""
    kinds = ["manylinux2014", *(f"manylinux_2_{minor}" for minor in range(17, _GLIBC_MINOR + 1))]
    run(
        *(sys.executable, "-m", "pip", "download", "--dest", folder, "--only-binary=:all:"),
        *(f"--platform={kind}_{platform.machine()}" for kind in kinds),
        *(f"--python-version={_PYTHON}", "--constraint", PROJECT / "constraints.txt"),
        *requirements,
    )
