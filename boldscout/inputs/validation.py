"""The official BIDS validator, whose errors stop a run only where no reading is safe."""

import json
import os
import subprocess
import tempfile
from collections import defaultdict
from collections.abc import Callable, Collection
from concurrent.futures import ThreadPoolExecutor
from importlib.resources import files
from pathlib import Path
from typing import Any

from deno import find_deno_bin

from boldscout.errors import Problem, warn
from boldscout.inputs.findings import Findings
from boldscout.phrases import counted, listed

#: Errors that leave it open whose data a file holds, or whether it is a run at all.
_NO_SAFE_READING = {
    "INVALID_LOCATION": "its name does not agree with the folder it is in",
    "MISSING_REQUIRED_ENTITY": "its name lacks a required part, such as task-",
    "ENTITY_NOT_IN_RULE": "its name has a part that raw data cannot have",
    "ALL_FILENAME_RULES_HAVE_ISSUES": "its name is not one that BIDS allows",
    "NOT_INCLUDED": "its name is not one that BIDS allows",
}
#: Errors about subjects and folders that the validator is not shown.
_OF_THE_WHOLE = (
    "PARTICIPANT_ID_MISMATCH",
    "PHENOTYPE_SUBJECTS_MISSING",
    "SIDECAR_WITHOUT_DATAFILE",
    "STIMULUS_FILE_MISSING",
)


def validate(
    root: Path,
    subjects: Collection[str],
    images: Collection[Path],
    findings: Findings,
    meanwhile: Callable[[], None] | None = None,
) -> None:
    """Validate the given subjects of a raw study, of which `images` will be read."""
    with ThreadPoolExecutor(1) as pool:
        validator = pool.submit(_run_validator, root, subjects)
        if meanwhile:
            meanwhile()
    try:
        issues = validator.result()
    except (OSError, ValueError, KeyError) as error:
        warn(f"The BIDS validator could not run ({error}); boldscout's own checks still apply.")
        return
    harmless = defaultdict(list)
    for issue in issues:
        code, place = issue["code"], issue.get("location", "").lstrip("/")
        if issue["severity"] != "error" or code in _OF_THE_WHOLE:
            continue
        if code in _NO_SAFE_READING and root / place in images:
            remedy = "Rename or move it, list it in .bidsignore, or use --skip-bids-validation"
            findings.add(Problem(root / place, f"{_NO_SAFE_READING[code]} ({code})", remedy))
        else:
            harmless[code].append(place)
    if harmless and not findings.problems:
        kinds = (f"{code} ({listed(dict.fromkeys(where), 1)})" for code, where in harmless.items())
        count = counted(sum(map(len, harmless.values())), "error")
        warn(f"The BIDS validator found {count} that need not stop this run: {listed(kinds)}.")


def _run_validator(root: Path, subjects: Collection[str]) -> list[dict[str, Any]]:
    """Its issues. It sees links to the chosen subjects alone, so its time does not grow with
    the study, and it has no network and writes only to a temporary folder."""
    with tempfile.TemporaryDirectory(prefix="boldscout-") as scratch:
        view, report = Path(scratch, "study"), Path(scratch, "report.json")
        view.mkdir()
        for entry in root.iterdir():
            if entry.is_file() or entry.name.removeprefix("sub-") in subjects:
                (view / entry.name).symlink_to(entry)
        command = [
            os.fsdecode(find_deno_bin()),
            *(
                "run",
                "--no-config",
                "--no-code-cache",
                "--allow-read",
                "--allow-env",
                f"--allow-write={scratch}",
            ),
            "--allow-run=git",
            str(files("bids_validator_deno") / "bids-validator.js"),
            *(str(view), "--format=json", "--ignoreNiftiHeaders", "--ignoreWarnings"),
            f"--outfile={report}",
        ]
        settings = {"DENO_DIR": scratch, "DENO_NO_UPDATE_CHECK": "1", "NO_COLOR": "1"}
        done = subprocess.run(
            command,
            cwd=scratch,
            env=os.environ | settings,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            check=False,
        )
        if not report.exists():
            raise ValueError(done.stderr.decode(errors="replace").strip().partition("\n")[0])
        issues: list[dict[str, Any]] = json.loads(report.read_bytes())["issues"]["issues"]
    return issues
