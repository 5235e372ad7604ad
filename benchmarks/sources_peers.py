"""What the speed of topographic sources is measured against."""

import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from scipy.special import gammaln

from boldscout.arrays import Floats

# BrainIAK has an environment of its own, so it gets a script and not an import.
_TFA = """
import sys, time
import numpy as np
from brainiak.factoranalysis.tfa import TFA

given = np.load(sys.argv[1])
images, coords = given["images"], given["coords"]
n_images, n_voxels = (int(given["share"] * size) for size in images.shape)
model = TFA(K=int(given["n_sources"]), max_num_tr=n_images, max_num_voxel=n_voxels)
start = time.perf_counter()
model.fit(images.T.copy(), coords)
seconds = time.perf_counter() - start
np.savez(sys.argv[2], seconds=seconds, centers=model.get_centers(model.local_posterior_))
"""


def fit_tfa(
    python: str,
    images: Floats,
    coords: Floats,
    n_sources: int,
    share: float,
    n_threads: int,
    limit: float,
) -> tuple[float, Floats | None]:
    """The seconds that BrainIAK's TFA takes, and its centres; None if it passes the limit.

    Each of its steps draws `share` of the images and of the voxels.
    """
    with tempfile.TemporaryDirectory() as folder:
        given, found = Path(folder, "given.npz"), Path(folder, "found.npz")
        np.savez(given, images=images, coords=coords, n_sources=n_sources, share=share)
        command = [python, "-c", _TFA, given, found]
        threads = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"), str(n_threads))
        try:
            subprocess.run(command, check=True, env=os.environ | threads, timeout=limit)
        except subprocess.TimeoutExpired:
            return limit, None
        with np.load(found) as result:
            return float(result["seconds"]), result["centers"]


class PaperSampler:
    """The Metropolis sampler of Gershman et al. (2011), with their priors and proposals.

    It updates each weight, centre and width in turn. Only the basis image that moves is redrawn.
    """

    def __init__(self, images: Floats, design: Floats, coords: Floats, n_sources: int) -> None:
        self.rng = np.random.default_rng(0)
        self.images, self.design = images, design
        self.coords = (coords - coords.min(axis=0)) / np.ptp(coords, axis=0)
        self.weights = self.rng.normal(0, 0.1, (design.shape[1], n_sources))
        self.centers = self.rng.random((n_sources, coords.shape[1]))
        self.decays = self.rng.gamma(1, 100, n_sources)
        self.basis = np.array([self._image(k) for k in range(n_sources)])
        self.log_posterior = self._log_posterior()

    def run(self, n_iter: int) -> None:
        for _ in range(n_iter):
            for k in range(len(self.decays)):
                for c in range(len(self.weights)):
                    self._try(self.weights, (c, k), self.rng.normal(self.weights[c, k], 0.2**0.5))
                center = self.rng.normal(self.centers[k], 0.1**0.5)
                if np.all((center >= 0) & (center <= 1)):
                    self._try(self.centers, k, center)
                old = self.decays[k]
                new = self.rng.gamma(old**2 / 0.1, 0.1 / old) + 1e-12
                self._try(self.decays, k, new, _log_gamma(old, new) - _log_gamma(new, old))

    def _try(
        self, values: Floats, at: int | tuple[int, int], new: float | Floats, hastings: float = 0
    ) -> None:
        old, values[at] = values[at].copy(), new
        if isinstance(at, int):
            image, self.basis[at] = self.basis[at].copy(), self._image(at)
        proposed = self._log_posterior()
        if np.log(self.rng.random()) < proposed - self.log_posterior + hastings:
            self.log_posterior = proposed
            return
        values[at] = old
        if isinstance(at, int):
            self.basis[at] = image

    def _image(self, k: int) -> Floats:
        return np.exp(-self.decays[k] * np.sum((self.coords - self.centers[k]) ** 2, axis=1))

    def _log_posterior(self) -> float:
        errors = (self.images - self.design @ (self.weights @ self.basis)).ravel()
        prior = np.sum(self.weights**2) / (2 * 0.1**2) + self.decays.sum() / 100
        return float(-(errors @ errors) / 2 - prior)


def _log_gamma(value: float, mean: float) -> float:
    """The log density of a gamma proposal with a variance of 0.1."""
    shape, rate = mean**2 / 0.1, mean / 0.1
    return float(shape * np.log(rate) + (shape - 1) * np.log(value) - rate * value - gammaln(shape))
