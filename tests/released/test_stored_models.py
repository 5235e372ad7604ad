"""The .npz files of an earlier release open whole, and its models predict as they did."""

import dataclasses
import json
from pkgutil import resolve_name

import numpy as np
import pytest

import boldscout
from boldscout.derivatives.archive import read_archive, write_archive
from boldscout.derivatives.stored_types import STORED_TYPES
from boldscout.inputs.study import Participant


def stored_attributes(path):
    with np.load(path) as arrays:
        index = json.loads(arrays["__index__"].tobytes())
    return {name for name, _ in index["value"]["dict"] if name.endswith("_")}


def test_every_archive_opens_and_can_be_saved_again(release, tmp_path):
    archives = [path for path in release.rglob("*.npz") if path.name != "expected.npz"]
    assert len(archives) > 25
    for path in archives:
        assert write_archive(tmp_path / "again.npz", read_archive(path)).stat().st_size


def test_every_model_has_all_its_results_and_can_be_drawn(release):
    models = [*release.glob("models/*.npz"), *release.glob("results/group/*_model.npz")]
    models.remove(release / "models" / "expected.npz")
    assert len(models) >= 14
    for path in models:
        model = boldscout.load(path)
        assert [name for name in stored_attributes(path) if not hasattr(model, name)] == [], path
        assert model.plot().axes, path


@pytest.mark.parametrize("saved_again", [False, True])
def test_models_predict_as_recorded(release, saved_again, tmp_path):
    with np.load(release / "models" / "expected.npz") as expected:
        calls = [name.removesuffix(".input") for name in expected if name.endswith(".input")]
        assert len(calls) >= 6
        for call in calls:
            name, method = call.split(".")
            model = boldscout.load(release / "models" / f"{name}.npz")
            if saved_again:
                model.save(tmp_path / "again.npz")
                model = boldscout.load(tmp_path / "again.npz")
            found = getattr(model, method)(expected[f"{call}.input"])
            # Other vector instructions round differently.
            np.testing.assert_allclose(found, expected[f"{call}.output"], 1e-3, 1e-3, err_msg=call)


def test_each_stored_type_has_its_own_tag_and_lives_where_the_table_says():
    assert len({stored.tag for stored in STORED_TYPES}) == len(STORED_TYPES)
    for stored in STORED_TYPES:
        kind = resolve_name(f"boldscout.{stored.home}")
        assert f"{kind.__module__}:{kind.__name__}" == f"boldscout.{stored.home}"
        fields = {field.name for field in dataclasses.fields(kind)}
        assert set(stored.renamed.values()) <= fields | {None}, stored.tag


def test_a_type_without_a_tag_cannot_reach_a_users_file(tmp_path):
    with pytest.raises(TypeError, match="STORED_TYPES"):
        write_archive(tmp_path / "a.npz", Participant("01", "t"))
    assert not list(tmp_path.iterdir())
