#!/usr/bin/env bash
# Set up .venv with the pinned packages, and the system packages that they need.
#
#   scripts/install.sh            everything; returns at once if there is nothing to do
#   scripts/install.sh --system   only the system packages and a Python, whose path it prints
#   scripts/install.sh --browser  only Chromium, in which the tests open a report
#
# PYTHON=/path/to/python chooses the interpreter of a new .venv.
set -euo pipefail
cd "$(dirname "$0")/.."

STAMP=.venv/installed
# Each library with its Debian package: first those of gmsh, then those for off-screen pictures.
LIBRARIES=(
    libGL.so.1:libgl1 libGLU.so.1:libglu1-mesa libXcursor.so.1:libxcursor1 libXext.so.6:libxext6
    libXfixes.so.3:libxfixes3 libXft.so.2:libxft2 libXinerama.so.1:libxinerama1
    libXrender.so.1:libxrender1 libfontconfig.so.1:libfontconfig1 libgomp.so.1:libgomp1
    libEGL.so.1:libegl1 libOSMesa.so.8:libosmesa6
)

say() { printf '%s\n' "$@" >&2; }
fail() { say "$@"; exit 1; }
have() { command -v "$1" >/dev/null; }
runs() { "$1" -c "$2" >/dev/null 2>&1; }

check_platform() {
    local platform glibc
    platform=$(uname -sm)
    glibc=$(getconf GNU_LIBC_VERSION 2>/dev/null || echo "no glibc")
    if [[ $platform != "Linux x86_64" || $glibc != "glibc 2."* ]] || (($(cut -d. -f2 <<<"$glibc") < 34)); then
        fail "The DOLFINx wheel needs Linux x86_64 with glibc 2.34 or newer; this is $platform, $glibc." \
            "Take DOLFINx from conda instead, or use Docker (see docs/install.md):" \
            "    conda create -n fbcontrol -c conda-forge fenics-dolfinx=0.11 mpich python-gmsh pyvista h5py" \
            "    conda activate fbcontrol && pip install ."
    fi
}

# Also false for a pyenv shim that does not run, and for free-threaded builds, which lack wheels.
is_suitable() {
    runs "$1" 'import sys; sys.exit(sys.version_info < (3, 12) or "t" in sys.abiflags)'
}

is_complete() {
    runs "$1" 'import ensurepip, ssl, sysconfig; open(sysconfig.get_path("include") + "/Python.h")'
}

candidates() {
    local name
    for name in python3.12 python3.13 python3 python3.14; do type -ap "$name" || true; done
    printf '%s\n' "${PYENV_ROOT:-${HOME:-}/.pyenv}"/versions/3.1[2-9]*/bin/python3
    if have uv; then uv python find --system '>=3.12' 2>/dev/null || true; fi
}

# Prefers a Python that has its headers and venv. Prints nothing if there is none at all.
find_python() {
    local python incomplete=""
    while read -r python; do
        is_suitable "$python" </dev/null || continue
        if is_complete "$python" </dev/null; then echo "$python"; return; fi
        incomplete=${incomplete:-$python}
    done <<<"$(candidates)"
    echo "$incomplete"
}

# The Debian packages that are missing, given the Python to use or none.
missing_packages() {
    local python=$1 known entry
    known=$(PATH=$PATH:/sbin:/usr/sbin ldconfig -p)
    for entry in "${LIBRARIES[@]}"; do
        [[ $known == *"${entry%:*} "* ]] || echo "${entry#*:}"
    done
    # Forms are compiled to C when they are first used.
    gcc -E -include stdlib.h - </dev/null >/dev/null 2>&1 || echo gcc libc6-dev
    if [[ -z $python ]]; then
        is_complete python3 || echo ca-certificates python3-dev python3-venv
    elif ! is_complete "$python"; then
        "$python" -c 'import sys; print("python3.{0}-dev python3.{0}-venv".format(sys.version_info[1]))'
    fi
}

install_packages() {
    (($# > 0)) || return 0
    have apt-get || fail "Install your system's equivalents of these Debian packages, then try again:" "    $*"
    local install="apt-get install -y --no-install-recommends $*"
    [[ $(id -u) == 0 ]] || fail "System packages are missing. Run this, then try again:" \
        "    sudo sh -c 'apt-get update && $install'"
    say "Installing system packages: $*"
    apt-get update >&2 || say "Some package lists could not be updated."
    DEBIAN_FRONTEND=noninteractive $install >&2 || fail "apt-get could not install: $*"
}

# Debian 12 has no package of Python 3.12, so uv fetches one into the user's own folders.
fetch_python() {
    local uv=uv tools=${XDG_CACHE_HOME:-$HOME/.cache}/fbcontrol/uv
    say "There is no Python 3.12 or newer. Fetching one with uv."
    if ! have uv; then
        python3 -m venv "$tools" >&2 && "$tools/bin/pip" install --quiet uv >&2 || return
        uv=$tools/bin/uv
    fi
    "$uv" python install --no-bin 3.12 >&2 && "$uv" python find --system 3.12
}

# Installs the system packages, and prints the Python to use.
prepare_system() {
    local python
    if is_suitable .venv/bin/python; then
        python=.venv/bin/python
    elif [[ -n ${PYTHON:-} ]]; then
        is_suitable "$PYTHON" || fail "PYTHON=$PYTHON is not a working Python 3.12 or newer."
        python=$PYTHON
    else
        python=$(find_python)
    fi
    # shellcheck disable=SC2046
    install_packages $(missing_packages "$python")
    python=${python:-$(find_python)}
    [[ -n $python ]] || python=$(fetch_python) || fail \
        "No Python 3.12 or newer could be found or fetched. Install one with pyenv or conda, then run:" \
        "    make install PYTHON=/path/to/python"
    # The interpreter itself, not the link to it in a .venv that may be made anew.
    "$python" -c 'import os, sys; print(os.path.realpath(sys.executable))'
}

fingerprint() {
    pwd -P
    cksum requirements.txt pyproject.toml scripts/fbcontrol_startup.py
}

install_project() {
    # A .venv whose folder was moved, or whose Python is gone, is made anew.
    if ! is_suitable .venv/bin/python || ! .venv/bin/pip --version >/dev/null 2>&1; then
        say "Making .venv with $1"
        "$1" -m venv --clear .venv
    fi
    rm -f "$STAMP"
    say "Installing the pinned packages. The first time, this takes a few minutes."
    .venv/bin/python -m pip install --quiet --disable-pip-version-check \
        --requirement requirements.txt --editable .
    .venv/bin/python scripts/fbcontrol_startup.py
    .venv/bin/python -c 'import dolfinx.fem.petsc, gmsh'
    .venv/bin/python -m compileall -q fbcontrol  # As pip does for the other packages.
    fingerprint >"$STAMP"
    say "Installed. Try: make demo"
}

if [[ ${1:-} == --browser ]]; then
    have chromium || have chromium-browser || have google-chrome || (install_packages chromium) ||
        say "Without Chromium, the tests of report.html in a browser are skipped."
    exit
fi
check_platform
python=$(prepare_system)
if [[ ${1:-} == --system ]]; then
    echo "$python"
elif ! is_suitable .venv/bin/python || [[ $(cat "$STAMP" 2>/dev/null) != "$(fingerprint)" ]]; then
    install_project "$python"
fi
