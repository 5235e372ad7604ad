#!/usr/bin/env bash
# Fail unless two output folders hold the same images, tables and models, byte for byte.
# Usage: scripts/same_results.sh FOLDER OTHER_FOLDER
set -euo pipefail
checksums() {
    (cd "$1" && find . -path ./.cache -prune -o -regex '.*\.\(nii\|gz\|tsv\|npz\)' -print0 |
        sort -z | xargs -0r sha256sum)
}
diff <(checksums "$1") <(checksums "$2")
count=$(checksums "$1" | wc -l)
((count > 0))
echo "$count files are identical."
