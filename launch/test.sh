#!/usr/bin/env bash
# launch/test.sh [PYTEST OPTIONS]
# Installs decsp_mpi with Open MPI and the test tools into a venv (.venv, or DECSP_VENV), and runs the tests.
set -euo pipefail
# shellcheck source=launch/environment.sh
source "$(dirname "${BASH_SOURCE[0]}")/environment.sh"

use_venv "${DECSP_VENV:-$checkout/.venv}" openmpi,dev
cd "$checkout"
exec python -m pytest "$@"
