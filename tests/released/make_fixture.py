"""Write what a release stores, from simulated data: `python make_fixture.py vN.tar.xz`.

Run it with that release installed. v1.tar.xz came from commit d624efb, and is never rewritten.
"""

import shutil
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np

import boldscout
from boldscout.bids_app.main import main
from boldscout.simulate.blobs import simulate_blobs
from boldscout.simulate.networks import simulate_networks
from boldscout.simulate.sources import simulate_sources
from boldscout.simulate.study import TINY, simulate_study
from boldscout.simulate.systems import simulate_systems

STUDY = TINY | {"volumes": 50, "voxel_size": 12.0, "signal": 6.0, "preprocessed": True}
FLAGS = """--analysis systems profiles ica networks sources blobs --category-column category
    --n-components 2 --n-restarts 2 --n-chains 2 --n-iter 40 --n-permutations 50
    --stimulus-clusters --reproducibility subjects runs --subdivide-network 1
    --seed-coordinate 0 -60 10 --compare-blob-models --contrast faces-scenes""".split()  # noqa: SIM905


def write_models(folder):
    expected = {}

    def keep(name, model, method=None, given=None):
        model.save(folder / f"{name}.npz")
        if method:
            expected[f"{name}.{method}.input"] = given
            expected[f"{name}.{method}.output"] = getattr(model, method)(given)

    sizes = {"n_subjects": 3, "n_voxels": 80, "n_conditions": 12, "n_systems": 3}
    for response in ("binary", "graded"):
        *people, new = simulate_systems(response, **sizes).subjects
        model = boldscout.FunctionalSystems(response, stimulus_clusters=True, n_restarts=2)
        keep(response, model.fit(people), "predict_proba", new)
    keep("profiles", boldscout.ProfileMixture(3, 2).fit(people), "predict_proba", new)
    keep("ica", boldscout.TensorICA(2, 2).fit(np.stack(people)), "transform", new)
    series, _ = simulate_networks(120, 30, 3)
    keep("mixture", boldscout.TimecourseMixture(3).fit(series), "predict_proba", series[:20])
    keep("spectral", boldscout.SpectralNetworks(3).fit(series))
    images, design, coords = (part[0] for part in simulate_sources((16, 16), 2).data)
    sources = boldscout.TopographicSources(2, n_iter=100, n_chains=2).fit(images, design, coords)
    keep("sources", sources, "predict_proba", images[:4])
    maps = simulate_blobs().images
    blobs = boldscout.ActivationBlobs(n_iter=80, burn_in=40, n_chains=1).fit(maps[:4])
    keep("blobs", blobs, "score_samples", maps[4:6])
    np.savez(folder / "expected.npz", **expected)


def write_results(folder):
    study, results = folder / "study", folder / "results"
    simulate_study(study, **STUDY)
    given = [study, results, "group", "--derivatives", study / "derivatives" / "fmriprep"]
    assert main([*given, *FLAGS]) == 0
    for name in ("logs/config.toml", "dataset_description.json"):
        (results / name).write_text((results / name).read_text().replace(str(folder), "/data"))
    # The pages are left out for their size, and the study because the simulator makes it again.
    for path in (study, results / "figures", results / ".cache"):
        shutil.rmtree(path)
    for page in results.glob("*.html"):
        page.unlink()


def without_owner(member):
    return member.replace(uid=0, gid=0, uname="", gname="", mtime=0, deep=False)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, tarfile.open(sys.argv[1], "w:xz") as archive:
        (Path(scratch) / "models").mkdir()
        write_models(Path(scratch) / "models")
        write_results(Path(scratch))
        archive.add(scratch, Path(sys.argv[1]).name.partition(".")[0], filter=without_owner)
