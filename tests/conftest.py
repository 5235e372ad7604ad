import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_data():
    """The folder of public data sets."""
    folder = os.environ.get("BOLDSCOUT_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs real data: set BOLDSCOUT_TEST_DATA to the folder that holds it")
    return Path(folder).resolve()
