#!/usr/bin/env bash
# Build the Dockerfile without a Docker engine, and run a study in the image as Singularity would:
# an unknown user, a read-only root and home, no network, and the host's Python packages in reach.
# Usage, as root: scripts/check_image.sh [BIDS_DIR]     (default: a simulated study)
# Needs Debian's buildah, mmdebstrap and bubblewrap. With Apptainer on the PATH, a user without
# privileges also builds the definition file, and must get the same results from it.
set -euo pipefail
study=${1:+$(realpath "$1")}
cd "$(dirname "$0")/.."

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
chmod 755 "$scratch"
export BUILDAH_ISOLATION=chroot
buildah() {
    command buildah --storage-driver vfs --root "$scratch/storage" --runroot "$scratch/run" "$@"
}

mmdebstrap --quiet --variant=minbase bookworm "$scratch/base.tar"
base=$(buildah from scratch)
buildah add --quiet "$base" "$scratch/base.tar" /
buildah config --env PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin "$base"
buildah commit --quiet --rm "$base" base >/dev/null

echo "[global]" >"$scratch/pip.conf"
secrets=(--secret "id=pip_conf,src=$scratch/pip.conf")
if [[ -n ${PIP_INDEX_URL:-} ]]; then
    echo "index-url = $PIP_INDEX_URL" >>"$scratch/pip.conf"
fi
if [[ -n ${PIP_CERT:-} ]]; then
    echo "cert = /run/secrets/pip_cert" >>"$scratch/pip.conf"
    secrets+=(--secret "id=pip_cert,src=$PIP_CERT")
fi
buildah build "${secrets[@]}" --build-arg BASE_IMAGE=localhost/base \
    --build-arg REVISION="$(git rev-parse --short HEAD)" --tag boldscout . >"$scratch/build.log" 2>&1 ||
    { tail -n 40 "$scratch/build.log"; exit 1; }

container=$(buildah from boldscout)
root=$(buildah mount "$container")
echo "Image size: $(du -sm "$root" | cut -f1) MB"
if [[ -e $root/usr/bin/gcc || -s $root/etc/pip.conf || -s $root/run/secrets/pip_cert ]]; then
    echo "The image holds a compiler or the package index's settings." >&2
    exit 1
fi
[[ $(buildah run "$container" -- id -u) != 0 ]]
buildah run "$container" -- boldscout --version

for packages in "$scratch"/home/{.local/lib/python3.11/site-packages,on-path}; do
    mkdir -p "$packages"
    echo 'raise SystemExit("a package of the host was imported")' >"$packages/numpy.py"
done
mkdir -m 777 "$scratch/data"
inside() {
    bwrap --ro-bind "$root" / --dev /dev --perms 1777 --tmpfs /dev/shm --ro-bind /proc /proc \
        --perms 1777 --tmpfs /tmp --ro-bind "$scratch/home" /home --bind "$scratch/data" /mnt \
        ${study:+--ro-bind "$study" /srv} --unshare-net --cap-add CAP_SETUID --cap-add CAP_SETGID \
        --clearenv --setenv HOME /home --setenv PYTHONPATH /home/on-path \
        --setenv PATH /opt/boldscout/bin:/usr/bin --setenv APPTAINER_NAME boldscout.sif --chdir / \
        setpriv --reuid 54321 --regid 54321 --clear-groups "$@"
}
if [[ -z $study ]]; then
    inside boldscout-simulate /mnt/study
    study=$scratch/data/study
fi
inside boldscout /srv /mnt/results group
grep -q boldscout.sif "$scratch/data/results/dataset_description.json"
test -s "$scratch/data/results/group.html"
echo "The image ran the study."

if ! command -v apptainer >/dev/null; then
    echo "Apptainer was not found, so the definition file was not tried."
    exit
fi
project=$PWD
mkdir -m 777 "$scratch/cluster" "$scratch/cluster/results"
cd "$scratch/cluster"
cp "$project/containers/boldscout.def" .
buildah push --quiet boldscout docker-archive:boldscout.tar:boldscout:latest
as_user() { setpriv --reuid nobody --regid nogroup --clear-groups env HOME="$PWD" "$@"; }
as_user apptainer --quiet build boldscout.sif boldscout.def
echo "SIF size: $(du -m boldscout.sif | cut -f1) MB"
as_user PYTHONPATH="$scratch/home/on-path" \
    apptainer run --net --network none --home "$scratch/home" \
    --bind "$study:/study:ro" --bind results:/results boldscout.sif /study /results group
grep -q singularity results/dataset_description.json
"$project/scripts/same_results.sh" ../data/results results
echo "Apptainer ran the study."
