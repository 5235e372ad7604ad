import tarfile
from pathlib import Path

import pytest


@pytest.fixture(scope="session", params=["v1", "released-v1"])
def release(request, tmp_path_factory):
    """Models and results that commit d624efb wrote: a small set kept here, and a larger one."""
    archive = Path(__file__).with_name("v1.tar.xz")
    if request.param == "released-v1":
        archive = request.getfixturevalue("real_data") / "released-v1.tar.gz"
    folder = tmp_path_factory.mktemp("release")
    with tarfile.open(archive) as packed:
        packed.extractall(folder, filter="data")
    return folder / request.param
