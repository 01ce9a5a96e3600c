# Sourced by the scripts beside it. Each step returns at once when its work is already done.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

# apt_install PACKAGE...
apt_install() {
    if ! command -v apt-get >/dev/null; then
        echo "This script needs Debian 12 or 13. For other systems see docs/install.md." >&2
        exit 1
    fi
    local package missing=() root=()
    for package; do
        [[ $(dpkg-query -W -f '${db:Status-Status}\n' "$package" 2>/dev/null) == installed* ]] ||
            missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    ((EUID == 0)) || root=(sudo)
    echo "Installing with apt: ${missing[*]}"
    # An unrelated source that is out of reach must not stop the set-up.
    "${root[@]}" apt-get -qq update || echo "apt-get update failed; using the lists at hand." >&2
    "${root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get -qq -y -o DPkg::Lock::Timeout=300 \
        -o Dpkg::Use-Pty=0 --no-install-recommends install "${missing[@]}" >/dev/null
}

# unpack_once DIRECTORY NAME PACKAGE: a Debian package's files in DIRECTORY/NAME. The system is not changed.
unpack_once() {
    [[ ! -d $1/$2 ]] || return 0
    local work root=()
    ((EUID == 0)) || root=(sudo)
    work=$(mktemp -d)
    if ! (cd "$work" && apt-get -qq download "$3" 2>/dev/null); then  # the lists may be stale
        "${root[@]}" apt-get -qq update || true
        (cd "$work" && apt-get -qq download "$3")
    fi
    dpkg -x "$work"/*.deb "$work/files"
    mv "$work/files" "$1/$2"
    rm -r "$work"
}

# make_venv DIRECTORY [OPTION...]: an environment in which scikit-sparse compiles.
make_venv() {
    apt_install ca-certificates git g++ python3-dev python3-venv libsuitesparse-dev libopenblas-dev
    [[ -x $1/bin/pip ]] || /usr/bin/python3 -m venv "$@"
}

# The requirement on scikit-sparse that the installed SuiteSparse can meet.
scikit_sparse() {
    if dpkg --compare-versions "$(dpkg-query -W -f '${Version}' libsuitesparse-dev)" ge 1:7.4; then
        echo 'scikit-sparse>=0.5.1,<0.6'
    else
        echo 'scikit-sparse==0.4.16'
    fi
}

# pip_install DIRECTORY EXTRAS [REQUIREMENT...]: this checkout, editable, with CHOLMOD and numba.
pip_install() {
    local venv=$1 arguments=(-e ".[cholmod,fast${2:+,$2}]" "$(scikit_sparse)" "${@:3}") stamp
    stamp=$venv/installed-$({ pwd; echo "${arguments[@]}"; cat pyproject.toml; } | sha256sum | cut -c-16)
    [[ ! -e $stamp ]] || return 0
    echo "Installing into $venv: ${arguments[*]}"
    "$venv/bin/python" -m pip install --quiet "${arguments[@]}"
    "$venv/bin/python" -c 'import sksparse.cholmod'
    touch "$stamp"
}

# mpi_pip_install EXTRAS [REQUIREMENT...]: as pip_install, keeping the NumPy ABI of Debian's petsc4py.
mpi_pip_install() {
    local numpy='numpy>=2'
    if dpkg --compare-versions "$(dpkg-query -W -f '${Version}' python3-numpy)" lt 1:2; then
        numpy='numpy<2'
    fi
    pip_install .venv-mpi "$@" "$numpy"
}
