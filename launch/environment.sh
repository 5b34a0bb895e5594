# shellcheck shell=bash
# Sourced by local.sh, test.sh and .ci/run. It installs this checkout into a venv, and sets up MPI for one
# machine. PYTHON chooses the interpreter that makes the venv.

checkout=$(cd -P "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
sources=(decsp_mpi MANIFEST.in README.md pyproject.toml setup.cfg setup.py)

# Allow root, and more ranks than cores. Each MPI ignores the other's variables. What you have set stays.
export OMPI_ALLOW_RUN_AS_ROOT=${OMPI_ALLOW_RUN_AS_ROOT-1}
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=${OMPI_ALLOW_RUN_AS_ROOT_CONFIRM-1}
export PRTE_MCA_rmaps_default_mapping_policy=${PRTE_MCA_rmaps_default_mapping_policy-:oversubscribe}
export MPIR_CVAR_CH4_PROGRESS_THROTTLE=${MPIR_CVAR_CH4_PROGRESS_THROTTLE-true}
export MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT=${MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT-1}

fail() {
    printf '%s: %s\n' "${0##*/}" "$1" >&2
    exit 2
}

# The sources' names, each ended by a zero byte.
list_sources() {
    find "${sources[@]}" -type f ! -name '*.pyc' ! -name '*.so' -print0 | LC_ALL=C sort -z
}

# Changes whenever a build would: with the sources, the Python version, or the arrival of a C compiler or of
# Python's headers.
build_key() (
    cd "$checkout" || exit
    {
        list_sources | xargs -0 cksum
        "$1" --version
        "$1" -c 'import os, sysconfig; print(os.path.exists(sysconfig.get_path("include") + "/Python.h"))'
        command -v "${CC:-cc}" gcc || true
    } | cksum | tr ' ' -
)

# build_wheel PYTHON FOLDER. It builds from a copy, where nothing of an earlier build can get in, and removes
# the earlier builds beside FOLDER.
build_wheel() (
    copy=$(mktemp -d)
    trap 'rm -rf "$copy"' EXIT
    echo "Compiling decsp_mpi, which takes a minute or two" >&2
    (cd "$checkout" && list_sources | tar --null -T - -cf -) | tar -C "$copy" -xf -
    rm -rf "${2%/*}"
    "$1" -m pip wheel --quiet --disable-pip-version-check --no-deps --wheel-dir "$2" "$copy" >&2
)

# use_venv FOLDER EXTRAS: bring that venv up to date, and put it first on PATH.
use_venv() {
    local venv=$1 extras=$2 maker=${PYTHON:-python3} key wheels
    local python=$venv/bin/python record=$venv/decsp-installed
    if [[ ! -x $python || ! -e $venv/bin/pip ]]; then
        "$maker" -c 'import sys; sys.exit(sys.version_info < (3, 10))' ||
            fail "this needs Python 3.10 or later. Set PYTHON to one"
        echo "Making $venv" >&2
        "$maker" -m venv "$venv" >&2 || fail "could not make a venv. On Debian or Ubuntu, install python3-venv"
    fi
    key=$(build_key "$python")
    if ! grep -qsxF "$key $extras" "$record"; then
        wheels=$checkout/build/wheel-$("$python" -c 'import sys; print(sys.implementation.cache_tag)')/$key
        [[ -n $(find "$wheels" -name '*.whl' 2>/dev/null) ]] || build_wheel "$python" "$wheels" ||
            fail "the build failed; see above"
        echo "Installing decsp_mpi[$extras] into $venv" >&2
        grep -qs "^$key " "$record" || rm -f "$record"
        local install=("$python" -m pip install --quiet --disable-pip-version-check) wheel=("$wheels"/*.whl)
        { "${install[@]}" --force-reinstall --no-deps "${wheel[0]}" && "${install[@]}" "${wheel[0]}[$extras]"; } >&2 ||
            fail "the installation failed; see above"
        echo "$key $extras" >>"$record"
    fi
    export PATH=$venv/bin:$PATH
}
