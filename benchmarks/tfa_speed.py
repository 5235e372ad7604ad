"""Topographic sources against BrainIAK's topographic factor analysis."""

import os
from functools import cache, partial

import numpy as np

from benchmarks.harness import MissingRequirementError, table, timed
from benchmarks.sources_peers import fit_tfa
from benchmarks.sources_speed import Shape, misses_of
from boldscout import TopographicSources
from boldscout.phrases import counted
from boldscout.simulate.sources import simulate_sources

_TFA_LIMIT = 900
_TFA_SHARES = (0.25, 0.5)
_THREADS = len(os.sched_getaffinity(0))


def run(
    shape: Shape = (20, 20, 20), n_sources: int = 10, n_images: int = 200, n_iter: int = 5000
) -> str:
    if not (python := os.environ.get("BOLDSCOUT_TFA_PYTHON")):
        raise MissingRequirementError("set BOLDSCOUT_TFA_PYTHON to a Python that has brainiak")
    truth = simulate_sources(shape, n_sources, n_classes=4, n_images=n_images)
    [one] = truth.subjects
    own = {}
    for inference in ("mcmc", "variational"):
        model = TopographicSources(n_sources, inference=inference, n_iter=n_iter, n_jobs=_THREADS)
        seconds = timed(partial(model.fit, one.images, one.design, one.coords), repeats=3)[0]
        own[inference] = seconds, model.centers_
    rows = [
        (f"boldscout, {name}", f"{seconds:.2f}", "", "", *misses_of(truth.centers, centers))
        for name, (seconds, centers) in own.items()
    ]
    fit_peer = cache(partial(fit_tfa, python, one.images, one.coords, n_sources, limit=_TFA_LIMIT))
    n_threads = min({1, _THREADS}, key=lambda count: fit_peer(_TFA_SHARES[0], count)[0])
    for share in _TFA_SHARES:
        peer, centers = fit_peer(share, n_threads)
        over = "over " * (centers is None)
        ratios = [f"{over}{peer / seconds:.0f}×" for seconds, _ in own.values()]
        misses = misses_of(truth.centers, centers)
        rows.append((f"TFA, drawing {share:.0%}", f"{over}{peer:.0f}", *ratios, *misses))
    header = ["Fit", "Seconds", "Over mcmc", "Over variational"]
    header += ["Mean miss (voxels)", "Centres over a voxel off"]
    return f"""# Sources beside topographic factor analysis

{n_images} simulated images of {np.prod(shape):,} voxels in four classes, with {n_sources} sources.
Both sides are told that number and have {counted(_THREADS, "core")}.
Our sampler runs four chains of
{n_iter:,} sweeps, and its time is the best of three. BrainIAK's TFA gives a point estimate and
takes no design, so it fits a weight for every image. Each of its steps draws a share of the voxels
and of the images, which trades accuracy for time. It runs on the number of threads that was quicker
for the first share ({n_threads}), and is stopped after {_TFA_LIMIT} s. Larger shares may be more
accurate, but take too long to be run here. TFA fits another model, so this compares two ways to
find the sources, and not two implementations of one.

To repeat this, install `brainiak` in an environment of its own (it needs Open MPI) and set
`BOLDSCOUT_TFA_PYTHON` to that environment's Python.

{table(header, rows)}"""
