#!/usr/bin/env bash
# Install with those pip arguments into a new environment outside the checkout, and use every family there.
set -euo pipefail
tools=$(cd "$(dirname "$0")" && pwd)
place=$(mktemp -d)
trap 'rm -rf "$place"' EXIT
"${PYTHON:-python3}" -m venv "$place"
"$place/bin/python" -m pip install --quiet "$@"
cd "$place"
bin/tiltcore info
bin/tiltcore demo
bin/python "$tools/smoke.py"
