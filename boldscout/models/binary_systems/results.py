"""What a fit says of each voxel, and mapping a new subject onto fitted systems."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import softmax

from boldscout.arrays import Floats
from boldscout.glm.hrf import hrf_basis
from boldscout.models.binary_systems.inference import SubjectPosterior
from boldscout.models.binary_systems.measurements import Measurements
from boldscout.models.binary_systems.memberships import Memberships
from boldscout.models.binary_systems.signal import LeastSquares, SignalPosterior

#: A new subject is updated until no probability moves by this much, or for this many steps.
_MAPPING_TOLERANCE, _MAX_MAPPING_STEPS = 1e-3, 100
#: Steps that settle a new subject's amplitudes and noise before it meets the systems.
_EVEN_ODDS_STEPS = 5


@dataclass(frozen=True, eq=False)
class SubjectMaps:
    """One subject's posterior, on the model's conditions and in the units of the input."""

    probabilities: Floats  #: (voxels, systems) q(z)
    activations: Floats  #: (voxels, conditions) q(x = 1); from the systems for an unseen condition
    amplitudes: Floats  #: (voxels,) E a, for an HRF of the canonical one's norm
    hrf: Floats | None  #: E h at that norm, at the times of the GLM's HRF; None for effects

    @classmethod
    def of(cls, subject: SubjectPosterior, profiles: Floats) -> Self:
        signal, data = subject.signal, subject.signal.data
        probabilities = subject.memberships.probabilities.astype(np.float64)
        probabilities /= probabilities.sum(axis=1, keepdims=True)
        activations = probabilities @ profiles
        activations[:, data.columns[data.columns >= 0]] = signal.active[data.columns >= 0].T
        amplitudes, hrf = signal.amplitude * data.unit, None
        if (basis := data.basis) is not None:
            curve = basis.curve(signal.hrf)
            size = np.linalg.norm(curve) / np.linalg.norm(basis.curve(basis.prior_mean))
            hrf = np.interp(hrf_basis().times, basis.times, curve / size, 0, 0)
            amplitudes = amplitudes * size
        return cls(probabilities, activations, amplitudes, hrf)


@dataclass(frozen=True, eq=False)
class BinarySystems:
    """The group's part of a fit. It is saved with the model."""

    profiles: Floats  #: (systems, conditions) E φ
    expected_logs: Floats  #: (2, systems, conditions) E log φ and E log(1 − φ)
    concentrations: Floats  #: (systems,) exp E log απ

    def map(self, data: Measurements) -> SubjectMaps:
        """Update a new subject's factors while the group's are held."""
        signal = SignalPosterior(LeastSquares.fit(data), amplitude_first=True)
        subject = SubjectPosterior(signal, self._first_memberships(signal))
        for _ in range(_MAX_MAPPING_STEPS):
            before = subject.memberships.probabilities.copy()
            subject.update(self.expected_logs, self.concentrations)
            subject.signal.balance_scales()
            if np.abs(subject.memberships.probabilities - before).max() < _MAPPING_TOLERANCE:
                break
        return SubjectMaps.of(subject, self.profiles)

    def _first_memberships(self, signal: SignalPosterior) -> Memberships:
        """With the activations summed out. Factorised updates keep to the system they start in."""
        for _ in range(_EVEN_ODDS_STEPS):
            signal.update(np.zeros_like(signal.active))
            signal.balance_scales()
        columns = signal.data.columns
        on = signal.active[columns >= 0].T.astype(np.float64)
        evidence = [
            np.log(on * profile + (1 - on) * (1 - profile)).sum(axis=1)
            for profile in self.profiles[:, columns[columns >= 0]]
        ]
        return Memberships(softmax(np.transpose(evidence) + np.log(self.concentrations), axis=1))
