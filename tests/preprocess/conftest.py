import nibabel as nib
import numpy as np
import pytest

from boldscout.inputs.study import BoldRun, Participant
from boldscout.simulate import scanner as physics


@pytest.fixture(scope="session")
def moving_head():
    """A scanner, the motion of a head in it, and the (x, y, z, 16) series."""
    rng = np.random.default_rng(0)
    scanner = physics.Scanner(physics.field_of_view(7.0), physics.random_anatomy(rng))
    motion = physics.random_motion(16, 1.5, rng)
    return scanner, motion, physics.add_noise(scanner.series(motion), 0, rng).astype(np.float32)


@pytest.fixture
def person_with(tmp_path):
    """Save images as the runs of one participant. Keywords go to every BoldRun."""

    def build(*images, anatomy=None, space=None, **options):
        runs = []
        for number, image in enumerate(images, start=1):
            path = tmp_path / f"run{number}{'.dtseries' * isinstance(image, nib.Cifti2Image)}.nii"
            image.to_filename(path)
            entities = {"sub": "01", "task": "a", "run": str(number)}
            runs.append(BoldRun(entities, (path,), 2.0, **options))
        if anatomy is not None:
            anatomy.to_filename(tmp_path / "T1w.nii")
        paths = () if anatomy is None else (tmp_path / "T1w.nii",)
        return Participant("01", "a", tuple(runs), anatomy=paths, space=space)

    return build
