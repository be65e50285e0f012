#!/usr/bin/env bash
# What `make` installs with: scripts/install.sh VENV REQUIREMENT. PYTHON picks the interpreter.
# It is not a recipe because Apple's make 3.81 cannot be told to notice a failure inside a pipe.
set -euo pipefail
venv=$1 requirement=$2

fail() {
    printf '%s\n' "$@" >&2
    exit 1
}

# Why this Python will not do. Nothing, if it will.
objection_to() {
    "$1" -c 'import platform, sys
if sys.version_info < (3, 11):
    print("is Python " + platform.python_version() + ", and qke needs 3.11 or later")
elif (sys.platform, platform.machine()) == ("darwin", "x86_64"):
    print("is for Intel Macs, for which the pinned numba and cryptography have no wheels")
' 2>/dev/null || echo "does not run"
}

find_python() {
    local names=(python3 python3.14 python3.13 python3.12 python3.11 python3.15) objections=()
    [[ -z ${PYTHON:-} ]] || names=("$PYTHON")
    for python in "${names[@]}"; do
        [[ $python == "${names[0]}" ]] || command -v "$python" >/dev/null || continue
        objection=$(objection_to "$python")
        [[ $objection ]] || return 0
        objections+=("$python $objection.")
    done
    fail "${objections[@]}" \
        "Install a Python that fits and run make again, with PYTHON=PATH if it is not found." \
        "Or run \`docker compose up\`, which needs none."
}

if [[ -e $venv/bin/python ]] && objection=$(objection_to "$venv/bin/python") && [[ $objection ]]; then
    fail "$venv/bin/python $objection. Run \`make clean\`, and then this command again."
fi
# A venv whose making failed has a python but no pip.
if ! "$venv/bin/python" -c 'import pip' 2>/dev/null; then
    find_python
    "$python" -m venv "$venv"
fi

# A line for each package, on standard error, which leaves standard output to the demo.
"$venv/bin/python" -m pip install --disable-pip-version-check --constraint constraints.txt \
    --editable "$requirement" |
    awk '/^Collecting / { print "  fetching", $2; fflush() }
        /^Installing collected/ { print "  unpacking and compiling them"; fflush() }' >&2
# Kernels that an earlier, plain install cached there would hide the checkout.
rm -rf "$venv"/lib/python*/site-packages/qke
