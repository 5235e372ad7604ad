"""How each estimator takes masked images, and which of its attributes are maps."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from nibabel.affines import apply_affine, voxel_sizes

from boldscout.arrays import Array, Floats
from boldscout.derivatives.images import label_image, map_image
from boldscout.errors import InputError
from boldscout.geometry import Geometry
from boldscout.glm.run import Run
from boldscout.imaging.masking import as_subjects, read_stack
from boldscout.models.base import Model
from boldscout.models.networks import GroupNetworks
from boldscout.models.networks.recordings import standardised_rows
from boldscout.models.systems.repeats import mean_of_repeats


@dataclass(frozen=True)
class Subjects:
    runs: list[list[Floats]]  #: each (maps, voxels)
    geometries: list[Geometry]
    has_one_mask: bool

    def shared_geometry(self, model: Model) -> Geometry:
        first = self.geometries[0]
        if not all(first.same_grid(g) and (first.mask == g.mask).all() for g in self.geometries):
            name = type(model).__name__
            raise InputError(f"{name} needs the same voxels in everyone. Give one mask for all.")
        return first

    def images_of(self, model: Model, *names: str) -> dict[str, Any]:
        """Of attributes that are lists with an array of (voxels, ...) for each subject."""
        return {
            name: [
                _image(geometry, values, name)
                for geometry, values in zip(
                    self.geometries, getattr(model, f"{name}_"), strict=True
                )
            ]
            for name in names
        }

    def repeats(self) -> list[Floats]:
        """(repeats, voxels, conditions) for each subject."""
        if len({len(run) for runs in self.runs for run in runs}) > 1:
            raise InputError(
                "The images differ in their number of maps. Give each one map for each condition; "
                "time series need events= or a model of networks."
            )
        return [np.stack(runs).transpose(0, 2, 1) for runs in self.runs]

    def effects(self) -> list[Floats]:
        return [mean_of_repeats(repeats) for repeats in self.repeats()]


def _systems(model: Any, subjects: Subjects, arguments: dict[str, Any]) -> dict[str, Any]:
    data: Sequence[Any]
    if "events" in arguments:
        data = _as_runs(subjects, *(arguments.pop(n, None) for n in ("events", "t_r", "confounds")))
    else:
        data = [own[0] if len(own) == 1 else own for own in subjects.repeats()]
    spatial: dict[str, Any] = {"neighbours": [g.neighbours() for g in subjects.geometries]}
    if subjects.has_one_mask and not model.published:
        positions = [geometry.coordinates() for geometry in subjects.geometries]
        spatial["positions"] = None if any(own is None for own in positions) else positions
    model.fit(data, **spatial | arguments)
    return subjects.images_of(model, "labels", "probabilities", "responses")


def _as_runs(subjects: Subjects, events: Any, t_r: Any, confounds: Any) -> list[list[Run]]:
    counts = [len(runs) for runs in subjects.runs]

    def by_run(given: Any, name: str) -> list[Any]:
        if not isinstance(given, list):
            return [[given] * count for count in counts]
        lists = [own if isinstance(own, list) else [own] for own in given]
        if list(map(len, lists)) != counts:
            raise InputError(f"The subjects have {counts} runs. Give {name} for each of them.")
        return lists

    tables = by_run(events, "events"), by_run(t_r, "t_r"), by_run(confounds, "confounds")
    return [list(map(Run, *own)) for own in zip(subjects.runs, *tables, strict=True)]


def _profiles(model: Any, subjects: Subjects, arguments: dict[str, Any]) -> dict[str, Any]:
    model.fit(subjects.effects(), **arguments)
    return subjects.images_of(model, "labels", "probabilities")


def _ica(model: Any, subjects: Subjects, arguments: dict[str, Any]) -> dict[str, Any]:
    geometry = subjects.shared_geometry(model)
    model.fit(np.stack(subjects.effects()), **arguments)
    names = ("maps", "z_maps", "probability_maps") if model.published else ("maps",)
    maps = {name: map_image(geometry, getattr(model, f"{name}_").T) for name in names}
    return maps | {"labels": _image(geometry, model.labels_, "labels")}


def _networks(model: Any, subjects: Subjects, arguments: dict[str, Any]) -> dict[str, Any]:
    series = [_joined(runs) for runs in subjects.runs]
    if isinstance(model, GroupNetworks):
        geometry = subjects.shared_geometry(model)
        model.fit(series, **arguments)
        names = ("group_labels", "group_probabilities")
        group = {n: _image(geometry, getattr(model, f"{n}_"), n) for n in names}
        return subjects.images_of(model, "labels", "probabilities") | group
    if len(series) > 1:
        raise InputError(
            f"{type(model).__name__} fits one subject, not {len(series)}. Use GroupNetworks, or "
            "give one subject's runs as [[first, second]]."
        )
    model.fit(series[0], **arguments)
    names = ("labels", "probabilities")
    return {n: [_image(subjects.geometries[0], getattr(model, f"{n}_"), n)] for n in names}


def _joined(runs: list[Floats]) -> Floats:
    """(voxels, time). Runs differ in level and scale, which would pass for a signal."""
    if len(runs) == 1:
        return runs[0].T
    # The last column is no time point: it marks the voxels that vary.
    return np.hstack([standardised_rows(run.T, "A run")[:, :-1] for run in runs])


def _sources(model: Any, subjects: Subjects, arguments: dict[str, Any]) -> dict[str, Any]:
    if "design" not in arguments or any(g.is_surface for g in subjects.geometries):
        raise InputError("Sources need volumes, and design= with a row for each of their maps.")
    design = arguments.pop("design")
    trials = [np.concatenate(runs) for runs in subjects.runs]
    if all(len(runs) > 1 for runs in subjects.runs):
        runs = [np.repeat(range(len(own)), list(map(len, own))) for own in subjects.runs]
        arguments = {"runs": runs} | arguments
    elif "runs" in arguments and np.ndim(arguments["runs"][0]) == 0:
        arguments["runs"] = [arguments["runs"]] * len(trials)
    designs = design if isinstance(design, list) else [design] * len(trials)
    model.fit(trials, designs, [g.coordinates() for g in subjects.geometries], **arguments)
    if isinstance(model.maps_, list):
        own = zip(subjects.geometries, model.maps_, model.coords_, strict=True)
        return {"maps": [_at_positions(*each) for each in own]}
    return {"maps": _at_positions(subjects.geometries[0], model.maps_, model.coords_)}


def _at_positions(geometry: Geometry, maps: Floats, positions: Floats) -> Any:
    """(maps, voxels) at positions in mm, on the grid of `geometry`, as far as that reaches."""
    assert geometry.affine is not None
    indices = apply_affine(np.linalg.inv(geometry.affine), positions).round().astype(int)
    inside = ((indices >= 0) & (indices < geometry.mask.shape)).all(axis=1)
    grid = np.zeros((*geometry.mask.shape, len(maps)), np.float32)
    grid[tuple(indices[inside].T)] = maps.T[inside]
    whole = Geometry(np.ones_like(geometry.mask), geometry.affine)
    return map_image(whole, grid[whole.mask])


def _blobs(model: Any, subjects: Subjects, arguments: dict[str, Any]) -> dict[str, Any]:
    geometry = subjects.shared_geometry(model)
    if geometry.is_surface:
        raise InputError("Blobs need volumes. Give NIfTI images.")

    def grids(stacks: list[Floats]) -> Floats:
        return np.moveaxis(geometry.unmask(np.concatenate(stacks).T, np.nan), -1, 0)

    for name in {"standard_errors", "null_maps"} & set(arguments):
        stacks = (stack for own in as_subjects(arguments[name]) for stack in own)
        arguments[name] = grids([read_stack(stack, geometry) for stack in stacks])
    # The images' voxel size holds for this fit alone, since the next may be on another grid.
    if (given := model.voxel_size) is None:
        model.set_params(voxel_size=tuple(voxel_sizes(geometry.affine).tolist()))
    try:
        model.fit(grids([run for runs in subjects.runs for run in runs]), **arguments)
    finally:
        model.set_params(voxel_size=given)
    maps = {
        "fitted": model.fitted_,
        "activation_probability": model.activation_probability_,
        "blob_maps": model.blob_maps(),
    }
    return {
        name: map_image(geometry, values[:, geometry.mask].T)
        for name, values in maps.items()
        if len(values)
    }


def _image(geometry: Geometry, values: Array, name: str) -> Any:
    if not name.endswith("labels"):
        return map_image(geometry, values)
    return label_image(geometry, values, [""] * (values.max() + 1))


#: By analysis. Each fits its model, and returns the images.
ADAPTERS: dict[str, Callable[[Any, Subjects, dict[str, Any]], dict[str, Any]]] = {
    "systems": _systems,
    "profiles": _profiles,
    "ica": _ica,
    "networks": _networks,
    "sources": _sources,
    "blobs": _blobs,
}
