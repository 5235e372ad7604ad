"""The binary model's view of a subject: sums for each session, priors, and a start from the GLM."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import gammaln, log_ndtr

from boldscout.arrays import Floats
from boldscout.glm.design import invert_gram
from boldscout.models.lanes import padded
from boldscout.models.systems.subjects import Measurement, Subject

#: The limits on an activation's log likelihood ratio: in the first guess, and in `binary.h`.
_FIRST_EVIDENCE, _LARGEST_EVIDENCE = 3.0, 30.0
#: The grid over a voxel's log amplitude: its nodes on each side of the fit, and their largest step.
_NODES_EACH_WAY, _WIDEST_SPACING = 3, 0.3


@dataclass(frozen=True, eq=False)
class Signals:
    """The arguments of `_binary.sweep`, which gives their shapes. Conditions are padded."""

    cross: Floats
    energy: Floats
    coupling: Floats
    diagonals: Floats
    priors: Floats
    step: float
    evidence: Floats
    units: Floats  #: (sessions,) the size of one unit of amplitude in the units of the input

    @classmethod
    def of(cls, subject: Subject) -> Self:
        if subject.measurement is None:
            return cls._of_effects(subject)
        n_conditions = len(subject.present)
        sessions = _sessions(subject.measurement, n_conditions)
        grams, cross, energy, dof, units = map(np.array, zip(*sessions, strict=True))
        effects = cross.sum(axis=0) @ invert_gram(grams.sum(axis=0))[0]
        amplitude, evidence, _ = _first_guess(effects, subject)
        fitted = [
            np.vecdot(own @ invert_gram(gram)[0], own)
            for gram, own in zip(grams, cross, strict=True)
        ]
        precision = dof[:, None] / np.maximum(energy - fitted, 1e-6 * energy.mean())
        diagonal = np.diagonal(grams, axis1=1, axis2=2)
        return cls(
            padded(cross),
            energy,
            padded(padded(grams).swapaxes(1, 2)),
            padded(np.stack([diagonal, diagonal], axis=1)),
            fit_priors(np.stack(np.broadcast_arrays(amplitude, amplitude**2, precision), -1), dof),
            _safe_step(grams.sum(axis=0)),
            padded(evidence),
            units,
        )

    @classmethod
    def _of_effects(cls, subject: Subject) -> Self:
        """Effects are a session with white noise, blind to the baseline if they are centred."""
        effects, present = subject.without_baseline(subject.effects), subject.present
        blind = np.tile(present / np.sqrt(present.sum()), (int(subject.centred), 1))
        coupled = -np.sum(blind**2, axis=0)
        amplitude, evidence, variance = _first_guess(effects, subject)
        moments = np.column_stack([amplitude, amplitude**2, 1 / variance])
        return cls(
            padded(effects[None]),
            np.vecdot(effects, effects, dtype=np.float64)[None],
            padded(blind[None]),
            padded(np.array([[present + coupled, coupled]])),
            fit_priors(moments[None], np.array([present.sum() - len(blind)])),
            1.0,
            padded(evidence),
            np.array([subject.unit]),
        )

    def amplitude_nodes(
        self, moments: Floats, activations: Floats, priors: Floats
    ) -> Iterator[tuple[Floats, Floats, Floats]]:
        """A grid over each voxel's amplitude, with the sessions kept in proportion.

        Each node gives the multiple of the fitted amplitude (voxels, 1), the evidence for each
        activation, and the log prior mass (voxels,).
        """
        amplitude, square, precision = np.moveaxis(moments, -1, 0)[..., None]
        activations = padded(activations)
        linear, quadratic = np.zeros_like(activations), np.zeros_like(activations)
        for at, (coupling, (own, coupled)) in enumerate(
            zip(self.coupling, self.diagonals, strict=True)
        ):
            others = activations @ coupling.T
            if len(coupling) != len(own):  # It is N of the gram's part −NᵀN, not a gram itself.
                others = -others @ coupling
            others = others - coupled * activations
            linear += precision[at] * amplitude[at] * (self.cross[at] - amplitude[at] * others)
            quadratic += precision[at] * amplitude[at] ** 2 * own / 2
        sharpness = np.sum(
            amplitude**2 / (square - amplitude**2).clip(1e-7 * square + 1e-30), axis=0
        )
        spacing = np.minimum(1.5 / np.sqrt(sharpness + 1e-6), _WIDEST_SPACING)
        for node in range(-_NODES_EACH_WAY, _NODES_EACH_WAY + 1):
            multiple = np.exp(node * spacing)
            misfit = (multiple * amplitude)[..., 0].T - priors[:, 1]
            log_mass = (
                len(priors) * node * spacing[:, 0] - np.sum(misfit**2 / priors[:, 2], axis=1) / 2
            )
            evidence = multiple * (linear - multiple * quadratic)
            # What is clipped for the kernel's sake is certain to be active, so it counts in full.
            log_mass += (evidence - _LARGEST_EVIDENCE).clip(0).sum(axis=1)
            yield multiple, evidence.clip(-_LARGEST_EVIDENCE, _LARGEST_EVIDENCE), log_mass


def fit_priors(moments: Floats, dof: Floats) -> Floats:
    """Match each session's priors to its voxels' E a, E a² and E λ.

    The columns are the degrees of freedom, the amplitude's mean and variance, and the noise
    precision's shape and rate.
    """
    amplitude, square, precision = np.moveaxis(moments.astype(np.float64), -1, 0)
    mean, log_precision = amplitude.mean(axis=1), np.log(precision)
    variance = np.maximum(square.mean(axis=1) - mean**2, 0.01 * mean**2)
    shape = 0.5 + 1 / (log_precision.var(axis=1) + 1 / (dof + 1))
    rate = (shape - 0.5) / np.exp(log_precision.mean(axis=1))
    return np.column_stack([dof, mean, variance, shape, rate])


def log_normaliser(priors: Floats) -> float:
    """The terms of a voxel's bound that depend on the priors alone, which the kernel leaves out."""
    dof, mean, variance, shape, rate = priors.T
    amplitude = -(mean**2 / variance + np.log(variance)) / 2 - log_ndtr(mean / np.sqrt(variance))
    noise = shape * np.log(rate) - gammaln(shape) + gammaln(shape + dof / 2)
    return float(np.sum(amplitude + noise - dof / 2 * np.log(2 * np.pi)))


def _sessions(
    known: Measurement, n_conditions: int
) -> Iterator[tuple[Floats, Floats, Floats, int, float]]:
    """Each session's gram, cross, energy and dof, in units of its typical signal, and that unit."""
    ours = known.columns >= 0
    for name in known.statistics.sessions:
        gram, cross, energy, dof = known.statistics.session(name).collapse()
        if not ours.all():  # Conditions that the model lacks are projected out, as confounds are.
            inverse, rank = invert_gram(gram[np.ix_(~ours, ~ours)])
            fit = cross[:, ~ours] @ inverse
            energy, dof = energy - np.vecdot(fit, cross[:, ~ours]), dof - rank
            cross, gram = cross - fit @ gram[~ours], gram - gram[:, ~ours] @ inverse @ gram[~ours]
        placement = np.eye(n_conditions)[known.columns] * ours[:, None]
        unit = float(np.sqrt(np.median(energy) / dof)) or 1.0
        placed = (placement.T @ gram @ placement, cross @ placement / unit)
        yield (*placed, energy / unit**2, dof, unit)


def _first_guess(effects: Floats, subject: Subject) -> tuple[Floats, Floats, Floats]:
    """Amplitude, evidence and misfit, if effects above half of a voxel's largest are active."""
    values = effects[:, subject.present]
    if subject.centred:
        values = values - np.quantile(values, 0.2, axis=1, keepdims=True)
    active = values > values.max(axis=1, keepdims=True).clip(0) / 2
    least = 1e-2 * np.abs(values).mean()
    amplitude = np.maximum(np.vecdot(values, active) / active.sum(axis=1).clip(1), least)[:, None]
    variance = np.mean((values - amplitude * active) ** 2, axis=1, keepdims=True) + least**2
    evidence = np.zeros(effects.shape, dtype=np.float32)
    evidence[:, subject.present] = amplitude * (values - amplitude / 2) / variance
    return amplitude[:, 0], evidence.clip(-_FIRST_EVIDENCE, _FIRST_EVIDENCE), variance[:, 0]


def _safe_step(gram: Floats) -> float:
    """The more the regressors overlap, the less of a simultaneous update can be taken."""
    scales = np.sqrt(np.maximum(np.diag(gram), 1e-300))
    return float(min(1, 1.5 / np.linalg.eigvalsh(gram / np.outer(scales, scales))[-1]))
