import tarfile

import pytest

from tests.inputs.builders import new_study


@pytest.fixture
def study(tmp_path):
    """One subject with one run of task a."""
    return new_study(tmp_path / "study", "sub-01_task-a")


@pytest.fixture(scope="session")
def layouts(real_data, tmp_path_factory):
    """Twelve public studies' names, sidecars and events, with empty images."""
    folder = tmp_path_factory.mktemp("layouts")
    with tarfile.open(real_data / "layouts.tar.gz") as archive:
        archive.extractall(folder, filter="data")
    return next(folder.rglob("ds105")).parent
