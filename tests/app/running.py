"""Run `boldscout` as a process of its own, and compare what runs wrote."""

import hashlib
import subprocess
import sys


def command(*words):
    return [sys.executable, "-m", "boldscout.bids_app", *map(str, words)]


def run_process(*words, before=(), **options):
    done = subprocess.run(
        [*map(str, before), *command(*words)], capture_output=True, text=True, **options
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def checksums(folder, endings=(".nii", ".gz", ".tsv", ".npz")):
    """Of the visible images, tables and models in a folder."""
    found = {path.relative_to(folder): path for path in folder.rglob("*") if path.suffix in endings}
    return {
        str(name): hashlib.sha256(path.read_bytes()).hexdigest()
        for name, path in found.items()
        if not any(part.startswith(".") or part == "superseded" for part in name.parts)
    }
