"""How fast topographic sources are fitted, and in how much memory."""

import os
from functools import cache, partial

import numpy as np
from scipy.spatial.distance import cdist

from benchmarks.harness import MissingRequirementError, isolated, table, timed
from benchmarks.sources_peers import PaperSampler, fit_tfa
from boldscout import TopographicSources
from boldscout.arrays import Floats
from boldscout.evaluation.matching import match
from boldscout.simulate.sources import simulate_matern_sources, simulate_sources

Shape = tuple[int, int, int]
_TFA_LIMIT = 600
_TFA_SHARES = (0.25, 0.5, 1.0)
_THREADS = 2


def run(
    peer_sweeps: int = 100,
    tfa_shape: Shape = (20, 20, 20),
    tfa_sources: int = 10,
    tfa_images: int = 200,
    large_shape: Shape = (28, 28, 26),
    large_sources: int = 200,
    n_iter: int = 5000,
) -> str:
    python = os.environ.get("BOLDSCOUT_TFA_PYTHON")
    if not python:
        raise MissingRequirementError("set BOLDSCOUT_TFA_PYTHON to a Python that has brainiak")
    parts = [
        "# Sources: speed\n\nAll data are simulated.",
        _sweeps(peer_sweeps, n_iter),
        _against_tfa(python, tfa_shape, tfa_sources, tfa_images, n_iter),
        _large(large_shape, large_sources, n_iter),
    ]
    return "\n\n".join(parts)


def _sweeps(peer_sweeps: int, n_iter: int) -> str:
    study, rows = simulate_matern_sources(n_images=100), []
    data = study.images, study.design, study.coords
    for n_sources in (10, 40):
        peer = timed(partial(PaperSampler(*data, n_sources).run, peer_sweeps))[0] / peer_sweeps
        row = [str(n_sources), f"{peer * 1e3:.1f}"]
        for published in (True, False):
            model = TopographicSources(n_sources, n_iter=n_iter, published=published)
            seconds = timed(partial(model.run_chain, *data, 0), repeats=3)[0] / n_iter
            row += [f"{seconds * 1e3:.3f}", f"{peer / seconds:.0f}×"]
        rows.append(row)
    header = ["Sources", "NumPy (ms)", "As published (ms)", "Speed-up", "Default (ms)", "Speed-up"]
    return f"""## One sweep

100 images of 32 × 32 pixels in two classes, one chain on each side. The peer is a NumPy Metropolis
sampler as Gershman et al. (2011) describe it, timed over {peer_sweeps} sweeps and free to use BLAS
on all cores. Ours is a whole chain of {n_iter:,} sweeps on one thread, with its set-up and its
start, divided by that number. As published, a sweep makes the same moves as the peer's.

{table(header, rows)}"""


def _against_tfa(python: str, shape: Shape, n_sources: int, n_images: int, n_iter: int) -> str:
    truth = simulate_sources(shape, n_sources, n_classes=4, n_images=n_images)
    [one] = truth.subjects
    own = {}
    for inference in ("mcmc", "variational"):
        model = TopographicSources(n_sources, inference=inference, n_iter=n_iter, n_jobs=_THREADS)
        seconds = timed(partial(model.fit, one.images, one.design, one.coords), repeats=3)[0]
        own[inference] = seconds, model.centers_
    rows = [
        (f"boldscout, {name}", f"{seconds:.2f}", "", "", *_misses(truth.centers, centers))
        for name, (seconds, centers) in own.items()
    ]
    fit_peer = cache(partial(fit_tfa, python, one.images, one.coords, n_sources, limit=_TFA_LIMIT))
    n_threads = min((1, _THREADS), key=lambda count: fit_peer(_TFA_SHARES[0], count)[0])
    for share in _TFA_SHARES:
        peer, centers = fit_peer(share, n_threads)
        over = "over " * (centers is None)
        ratios = [f"{over}{peer / seconds:.0f}×" for seconds, _ in own.values()]
        misses = _misses(truth.centers, centers)
        rows.append((f"TFA, drawing {share:.0%}", f"{over}{peer:.0f}", *ratios, *misses))
    header = ["Fit", "Seconds", "Over mcmc", "Over variational"]
    header += ["Mean miss (voxels)", "Centres over a voxel off"]
    return f"""## A whole fit, beside topographic factor analysis

{n_images} images of {np.prod(shape):,} voxels in four classes, with {n_sources} planted sources.
Both sides are told that number and have {_THREADS} cores. Our sampler runs four chains of
{n_iter:,} sweeps, and its time is the best of three. BrainIAK's TFA gives a point estimate and
takes no design, so it fits a weight for every image. Each of its steps draws a share of the voxels
and of the images, which trades accuracy for time. It runs on the number of threads that was quicker
for the first share ({n_threads}), and is stopped after {_TFA_LIMIT} s.

To repeat this, install `brainiak` in an environment of its own (it needs Open MPI) and set
`BOLDSCOUT_TFA_PYTHON` to that environment's Python.

{table(header, rows)}"""


def _large(shape: Shape, n_sources: int, n_iter: int) -> str:
    rows = []
    for inference in ("mcmc", "variational"):
        memory, (seconds, misses) = isolated(_fit_group, shape, n_sources, inference, n_iter)
        rows.append((inference, f"{seconds:.0f}", f"{memory:.2f}", *misses))
    header = ["Inference", "Seconds", "Peak GB", "Mean miss (voxels)", "Centres over a voxel off"]
    return f"""## A group

Ten subjects, each with 100 images of {np.prod(shape):,} voxels in four classes, and
{n_sources} crowded sources in the hierarchical model. The sampler runs four chains of
{n_iter:,} sweeps. Memory is that of the whole process, with the images.

{table(header, rows)}"""


def _fit_group(
    shape: Shape, n_sources: int, inference: str, n_iter: int
) -> tuple[float, tuple[str, str]]:
    truth = simulate_sources(
        shape, n_sources, n_classes=4, n_images=100, n_subjects=10, widths=(1, 1.5)
    )
    model = TopographicSources(n_sources, inference=inference, n_iter=n_iter, verbose=False)
    return timed(partial(model.fit, *truth.data))[0], _misses(truth.centers, model.centers_)


def _misses(true: Floats, found: Floats | None) -> tuple[str, str]:
    if found is None:
        return "not finished", "not finished"
    distances = -match(-cdist(true, found)).similarity
    return f"{distances.mean():.2f}", f"{np.sum(distances > 1)} of {len(true)}"
