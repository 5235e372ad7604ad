"""What `FunctionalSystems(published=True)` runs, from its validated subjects to its results."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from boldscout.arrays import Floats
from boldscout.errors import InputError, warn
from boldscout.glm.hrf import hrf_basis
from boldscout.models.binary_systems.fitting import BinarySearch
from boldscout.models.binary_systems.measurements import Measurements
from boldscout.models.binary_systems.memberships import Priors
from boldscout.models.binary_systems.results import SubjectMaps
from boldscout.models.parallel import count_threads

if TYPE_CHECKING:
    from boldscout.models.systems import FunctionalSystems
    from boldscout.models.systems.intake import Validated


@dataclass(frozen=True, eq=False)
class PublishedRestart:
    """Where one random start ended. Its index is enough to replay it."""

    index: int
    free_energy: float
    profiles: Floats
    signature: int  #: of the data and settings, to refuse another fit's restart


def measurements_of(entry: "Validated") -> Measurements:
    subject = entry.subject
    if (known := subject.measurement) is not None:
        return Measurements.from_statistics(known.statistics, known.columns)
    if entry.repeats is not None:
        return Measurements.from_effects(entry.repeats, subject.centred)
    effects = subject.effects.astype(np.float64) * subject.unit
    return Measurements.from_effects(np.where(subject.present, effects, np.nan), subject.centred)


class PublishedPlan:
    """The restarts of one model on one dataset."""

    def __init__(
        self,
        model: "FunctionalSystems",
        validated: Sequence["Validated"],
        generator: np.random.Generator,
        signature: int,
    ) -> None:
        self.model, self.validated, self.signature = model, validated, signature
        limits = (model.n_systems or 1, model.n_systems or model.max_systems)
        priors = Priors(model.alpha, model.gamma, model.beta_prior, *limits)
        subjects, n_conditions = map(measurements_of, validated), len(validated[0].subject.present)
        self._search = BinarySearch(list(subjects), n_conditions, priors, model.max_iter)
        self._seed, self._n_threads = int(generator.integers(2**63)), 1

    def share_threads(self, n_threads: int, n_jobs: int) -> None:
        """Give a restart's subjects the threads that `n_jobs` restarts side by side leave over."""
        self._n_threads = max(1, n_threads // n_jobs)

    def run(self, index: int, _: np.random.Generator) -> PublishedRestart:
        """Its random numbers come from `index`, so that `finish` can draw them again."""
        end = self._search.run([self._seed, index], self._n_threads)
        return PublishedRestart(index, end.history[-1], end.profiles.mean, self.signature)

    def finish(self, restarts: Sequence[PublishedRestart]) -> dict[str, Any]:
        """Take the best restart to convergence. Returns the estimator's attributes."""
        model, energies = self.model, np.array([restart.free_energy for restart in restarts])
        profiles, best = [restart.profiles for restart in restarts], int(energies.argmin())
        seed, n_threads = [self._seed, restarts[best].index], count_threads(model.n_jobs)
        fit = self._search.finish(seed, model.tol, model.stimulus_clusters, n_threads)
        energies[best], profiles[best] = fit.unclustered
        _warn_of_early_responses(fit.subjects)
        has_hrfs = all(maps.hrf is not None for maps in fit.subjects)
        results: dict[str, Any] = {
            "_atlas": fit.systems,
            "response_": "binary",
            "response_scores_": {},
            "n_systems_": len(fit.systems.profiles),
            "profiles_": fit.systems.profiles,
            "profile_sd_": fit.profile_sd,
            "weights_": np.array([maps.probabilities.mean(axis=0) for maps in fit.subjects]),
            "effective_voxels_": np.array([len(maps.amplitudes) for maps in fit.subjects], float),
            "tempering_": np.ones(len(fit.subjects)),
            "alpha_": float(model.alpha),
            "free_energy_history_": fit.history,
            "converged_": fit.converged,
            "restart_free_energies_": energies,
            "restart_profiles_": profiles,
            "hrf_": np.array([maps.hrf for maps in fit.subjects]) if has_hrfs else None,
            "hrf_times_": hrf_basis().times.copy() if has_hrfs else None,
            "stimulus_probabilities_": fit.categories,
            "response_test_": None,
        }
        for entry, maps, weights in zip(
            self.validated, fit.subjects, results["weights_"], strict=True
        ):
            responses = maps.amplitudes[:, None] * maps.activations
            for name, values, fill in (
                ("labels_", maps.probabilities.argmax(axis=1), -1),
                ("probabilities_", maps.probabilities, weights),
                ("responses_", responses, entry.left_out),
                ("activations_", maps.activations, np.nan),
                ("amplitudes_", maps.amplitudes, np.nan),
            ):
                results.setdefault(name, []).append(entry.with_left_out(values, fill))
        return results | {"independent_probabilities_": results["probabilities_"]}


def _warn_of_early_responses(subjects: Sequence[SubjectMaps]) -> None:
    times = hrf_basis().times
    if count := sum(maps.hrf is not None and times[maps.hrf.argmax()] <= 0 for maps in subjects):
        warn(
            f"In {count} of {len(subjects)} subjects the response peaks at the onset or before, "
            "which the published model's HRF cannot follow. Check whether the onsets are too late."
        )


def check_published(model: "FunctionalSystems") -> None:
    """Refuse settings that belong to the other model."""
    shapes = np.asarray(model.beta_prior, dtype=object)
    if shapes.shape != (2,) or not all(
        isinstance(a, Real) and 0 < float(a) < np.inf for a in shapes
    ):
        raise InputError(f"beta_prior is {model.beta_prior!r}. Give two positive numbers.")
    if not model.published and tuple(shapes) != Priors.activation:
        raise InputError("beta_prior belongs to the published model. Set published=True.")
    if model.published and model.response == "graded":
        raise InputError('The published model is binary. Leave out response="graded".')
