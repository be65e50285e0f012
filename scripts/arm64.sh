#!/usr/bin/env bash
# Test this checkout on arm64, under QEMU's user-mode emulation.
#
#   scripts/arm64.sh                  the pinned round and the demos, then Apple silicon's hashing
#   scripts/arm64.sh -m qke bench     anything else: the arguments go to an arm64 Python
#
# It needs Debian or Ubuntu with arm64 packages in its sources, but no root and no change to the
# kernel. Everything is unpacked into build/arm64, or the folder in ARM64_FOLDER.
set -euo pipefail
cd "$(dirname "$0")/.."
folder=${ARM64_FOLDER:-$PWD/build/arm64}
root=$folder/root wheels=$folder/wheels python=$folder/python

# Unpacks packages of one architecture, using package lists of our own.
unpack() {
    local architecture=$1 target=$2 state=$folder/apt-$1
    shift 2
    mkdir -p "$state"/{lists,archives}/partial "$target"
    local apt=(apt-get -qq -o "APT::Architecture=$architecture"
        -o "APT::Architectures=$architecture" -o "Dir::State=$state" -o "Dir::Cache=$state"
        -o Dir::State::status=/dev/null -o "APT::Sandbox::User=$(id -un)")
    "${apt[@]}" update
    "${apt[@]}" install --download-only --no-install-recommends "$@"
    for package in "$state"/archives/*.deb; do dpkg -x "$package" "$target"; done
    rm -r "$state"
}

install_system() {
    unpack "$(dpkg --print-architecture)" "$folder/qemu" qemu-user-static
    unpack arm64 "$root" python3 libstdc++6
    # Where /lib is only a link to /usr/lib, no package that we unpack makes it.
    [[ -e $root/lib ]] || ln -s usr/lib "$root/lib"
    # Python takes this script for its own executable, so its children are emulated too.
    cat >"$python" <<END
#!/bin/sh
export PYTHONHOME="$root/usr" PYTHONPATH="$wheels"
exec "$folder/qemu/usr/bin/qemu-aarch64-static" -L "$root" -0 "\$0" "$root/usr/bin/python3" "\$@"
END
    chmod +x "$python"
}

install_wheels() {
    local version glibc platforms=(--platform manylinux2014_aarch64)
    read -r version glibc < <("$python" -c 'import platform, sys
print("%d.%d" % sys.version_info[:2], platform.libc_ver()[1].split(".")[1])')
    for minor in $(seq 17 "$glibc"); do platforms+=(--platform "manylinux_2_${minor}_aarch64"); done
    "$python" -c 'import tomllib
print(*tomllib.load(open("pyproject.toml", "rb"))["project"]["dependencies"], sep="\n")' \
        >"$folder/requirements.txt"
    rm -rf "$wheels"
    python3 -m pip install --quiet --no-compile --no-warn-conflicts --target "$wheels" \
        --only-binary :all: --python-version "$version" "${platforms[@]}" \
        --constraint constraints.txt --requirement "$folder/requirements.txt" pytest pytest-timeout
    cp constraints.txt "$wheels"
}

[[ -x $python ]] || install_system
cmp -s constraints.txt "$wheels/constraints.txt" || install_wheels
ln -sfn "$PWD" "$wheels/qke"

unset PYTHONDONTWRITEBYTECODE
# LLVM would read the features of the real CPU from /proc/cpuinfo.
export QEMU_CPU=neoverse-n1 NUMBA_CPU_NAME=neoverse-n1 NUMBA_CPU_FEATURES=+neon,+aes
export QKE_CACHE_DIR=$PWD/build/cache OPENBLAS_NUM_THREADS=1
(($#)) && exec "$python" -P "$@"

run() {
    echo "== $*"
    "$python" -P "$@"
}
uses_pmull='from qke.common.hashing.field_lanes import instruction; assert instruction() == "pmull"'
pytest=(-m pytest --quiet --timeout 0 -p no:cacheprovider)

run -c "$uses_pmull"
run "${pytest[@]}" tests/integration/test_pinned_round.py
run -m qke demo --rounds 2 --round-bits 1e5
run -m qke demo --rounds 1 --round-bits 1e6 --protocol finite-key
run -m qke demo --rounds 1 --round-bits 1e6 --source decoy

# What LLVM reports on a Mac: the CPU's name, and no features.
export QEMU_CPU=max,pauth-impdef=on NUMBA_CPU_NAME=apple-m1 NUMBA_CPU_FEATURES=
run -c "$uses_pmull"
run "${pytest[@]}" tests/common/hashing/test_privacy_amplification.py -k "matrix_product"
echo "arm64 passed."
