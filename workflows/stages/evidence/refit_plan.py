"""Which refits a study gets."""

from collections.abc import Sequence

from boldscout.derivatives.effects import EffectFiles, read_geometry, read_halves
from boldscout.evaluation.consistency import FEWEST_CONDITIONS
from boldscout.evaluation.refits import measured_conditions
from boldscout.evaluation.replication import split_subjects
from boldscout.workflows.flags.shared import EvidenceSettings
from boldscout.workflows.stages.evidence.variants import Refit, Variant

CHECKS = ("subjects", "runs", "categories", "restarts", "hyperparameters")
#: The single starts of `--reproducibility restarts`.
_N_RESTARTS = 5


def plan_refits(
    files: list[EffectFiles],
    hyperparameters: Sequence[Variant],
    settings: EvidenceSettings,
    n_conditions: int,
) -> tuple[list[Refit], list[str]]:
    """Each refit with its subjects, and a sentence for each check that this study cannot have.

    Unless the settings say "none", the halves that `replication_check` names are among them.
    """
    checks = set(CHECKS if "all" in settings.reproducibility else settings.reproducibility)
    refits: list[Refit] = []
    notes: list[str] = []
    files = [subject for subject in files if read_geometry(subject).n_voxels]
    if "none" not in checks and n_conditions >= FEWEST_CONDITIONS:
        checks.add(replication_check(files))
    if "subjects" in checks and len(files) < 2:
        notes.append("Splitting the subjects needs at least 2 who have responsive voxels.")
    elif "subjects" in checks:
        for half, members in enumerate(split_subjects(len(files), settings.random_seed), start=1):
            chosen = [files[index] for index in members]
            refits.append((Variant("subjects", f"half {half} of the subjects"), chosen))
    if checks & {"runs", "categories"}:
        divisible = [subject for subject in files if _has_halves(subject)]
        if len(divisible) < len(files):
            notes.append(
                "Splitting the runs needs a subject's conditions to occur in both halves of them, "
                f"which holds for {len(divisible)} of {len(files)} subjects. The rest are left out."
            )
        if divisible and "runs" in checks:
            refits.append((Variant("runs", "half 1 of the runs", half=0), divisible))
            refits.append((Variant("runs", "half 2 of the runs", half=1), divisible))
        if divisible and "categories" in checks:
            split = Variant("categories", "conditions split in two", half="both")
            refits.append((split, divisible))
    if "restarts" in checks:
        for start in range(1, _N_RESTARTS + 1):
            refits.append((Variant("restarts", f"start {start}", seed_offset=start), files))
    if "hyperparameters" in checks:
        refits += [(variant, files) for variant in hyperparameters]
    return refits, notes


def replication_check(files: list[EffectFiles]) -> str:
    """What is halved to see if a system is found again: the subjects, or one subject's runs."""
    return "subjects" if sum(read_geometry(each).n_voxels > 0 for each in files) > 1 else "runs"


def _has_halves(files: EffectFiles) -> bool:
    if (halves := read_halves(files)) is None:
        return False
    first, second = (measured_conditions([half.values]).tolist() for half in halves)
    return any(first) and first == second
