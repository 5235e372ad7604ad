"""`python ants_peer.py FOLDER STEPS` fits moving.nii to fixed.nii by SyN, and moves labels.nii.

It runs in an environment of its own, because antspyx holds NumPy back.
STEPS are those at full resolution. It prints the seconds that the fit took.
"""

import sys
import time

import ants

if __name__ == "__main__":
    fixed, moving, labels = (
        ants.image_read(f"{sys.argv[1]}/{name}.nii") for name in ("fixed", "moving", "labels")
    )
    start = time.perf_counter()
    fit = ants.registration(fixed, moving, "SyN", reg_iterations=(40, 20, int(sys.argv[2])))
    print(time.perf_counter() - start)
    moved = ants.apply_transforms(fixed, labels, fit["fwdtransforms"], "nearestNeighbor")
    ants.image_write(moved, f"{sys.argv[1]}/moved.nii")
