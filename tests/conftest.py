import contextlib
import io
import json
import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")
os.environ["NO_ET"] = "1"


class Outcome(NamedTuple):
    status: int
    output: str


@pytest.fixture(scope="session")
def real_data():
    """The folder of public data sets."""
    folder = os.environ.get("BOLDSCOUT_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs real data: set BOLDSCOUT_TEST_DATA to the folder that holds it")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def run_app():
    """Run `boldscout` in this process, on one CPU, and check its exit status."""
    from boldscout.bids_app.main import main

    def run(*words, status=0):
        output = io.StringIO()
        with contextlib.redirect_stdout(output), contextlib.redirect_stderr(output):
            outcome = main([*map(str, words), "--nprocs", "1"])
        assert outcome == status, output.getvalue()
        assert "Traceback" not in output.getvalue()
        return Outcome(outcome, output.getvalue())

    return run


@pytest.fixture(scope="session")
def assert_valid_bids(tmp_path_factory):
    """Check a folder with the official validator."""

    def check(folder):
        validator = Path(sys.executable).with_name("bids-validator-deno")
        cache = {
            "DENO_DIR": str(tmp_path_factory.getbasetemp() / "deno"),
            "DENO_NO_UPDATE_CHECK": "1",
        }
        done = subprocess.run(
            [validator, folder, "--json"], capture_output=True, text=True, env=os.environ | cache
        )
        issues = json.loads(done.stdout)["issues"]["issues"]
        assert [issue for issue in issues if issue["severity"] == "error"] == []

    return check


@pytest.fixture(scope="session")
def small_study(tmp_path_factory):
    """A tiny simulated raw study of two people, with no anatomy. Tests must not change it."""
    from boldscout.simulate.study import TINY, simulate_study

    folder = tmp_path_factory.mktemp("small") / "study"
    simulate_study(folder, **TINY)
    return folder
