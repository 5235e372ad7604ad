#!/usr/bin/env bash
# Install the committed code outside the checkout from the wheel, the sdist and a git URL in turn,
# and run the main job on a small simulated study with each.
set -euo pipefail
project=$(realpath "$(dirname "$0")/..")
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

git clone --quiet "$project" clone
"${PYTHON:-python3}" -m venv venv
pip() { venv/bin/pip --quiet --disable-pip-version-check "$@"; }
pip install build
venv/bin/python -m build --outdir dist clone >build.log 2>&1 || { tail -n 40 build.log; exit 1; }
rm -rf clone

for source in dist/*.whl dist/*.tar.gz "git+file://$project"; do
    pip install --constraint "$project/requirements.lock" "$source"
    venv/bin/boldscout-simulate study --tiny >/dev/null
    venv/bin/boldscout study results group >run.log || { cat run.log; exit 1; }
    test -s results/group.html
    echo "Ran from ${source##*/}"
    pip uninstall --yes boldscout
    rm -rf study results
done
