"""Flags and config files: how they are read, and how bad ones are refused."""

import dataclasses
import os
import subprocess
import sys

import pytest

from boldscout.bids_app.options import parse
from boldscout.errors import InputError, StudyWarning
from boldscout.workflows.engine.plugins import choose_plugin
from boldscout.workflows.settings import FLAGS, Settings
from boldscout.workflows.stages.selection import select
from tests.inputs.builders import SHAPE, write, write_image


@pytest.fixture
def settings_of(tmp_path):
    def settings_of(*flags, out="out"):
        return parse([str(tmp_path / "in"), str(tmp_path / out), "group", *map(str, flags)])[0]

    return settings_of


def test_every_setting_has_a_flag():
    fields = {field.name for field in dataclasses.fields(Settings)}
    assert fields - set(FLAGS) == {"bids_dir", "output_dir", "analysis_level", "verbose"}


def test_the_bids_app_spellings(settings_of):
    settings = settings_of(
        *("--participant_label", "sub-01", "02", "--participant-label", "01"),
        *("--skip_bids_validator", "--n_cpus", 1, "--mem_mb", 2048),
    )
    assert settings.participant_label == ("01", "02")
    assert (settings.skip_bids_validation, settings.nprocs, settings.mem) == (True, 1, 2)
    assert settings_of("--mem", "8GB", "--nthreads", 1).mem == 8


@pytest.mark.parametrize(
    "flags",
    [
        ("--mask-p", "0"),
        ("--mask-p", "nan"),
        ("--high-pass", "128"),
        ("--smoothing-fwhm", "-1"),
        ("--nprocs", "0"),
        ("--n-restarts", "2.5"),
        ("--mem", "8"),
        ("--analysis", "system"),
        ("--mask", "absent.nii"),
        ("--no-such-flag",),
    ],
)
def test_a_bad_value_names_its_flag(settings_of, flags):
    with pytest.raises(InputError, match=flags[0]):
        settings_of(*flags)


def test_the_input_is_never_the_place_to_write(settings_of, tmp_path):
    for out in ("in", "in/sub-01"):
        with pytest.raises(InputError, match="input dataset"):
            settings_of(out=out)
    with pytest.raises(InputError, match="input dataset"):
        settings_of("--work-dir", tmp_path / "in" / "work")
    assert settings_of(out="in/derivatives/boldscout").output_dir.name == "boldscout"


def test_only_granted_cpus_are_used(settings_of, monkeypatch):
    granted = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(granted)})
    try:
        settings = settings_of("--nprocs", 64)
    finally:
        os.sched_setaffinity(0, granted)
    assert (settings.nprocs, settings.omp_nthreads) == (1, 1)
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    assert settings_of().nprocs == 1


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_config_file_sets_what_the_command_line_does_not(settings_of, tmp_path, encoding):
    config = tmp_path / "config.toml"
    text = 'mask-p = 0.01\r\nresponse = "binary"\r\nparticipant_label = ["sub-01"]\r\n'
    config.write_bytes(text.encode(encoding))
    settings = settings_of("--config-file", config, "--response", "graded")
    assert (settings.mask_p, settings.response) == (0.01, "graded")
    assert settings.participant_label == ("01",)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("mask_pp = 0.1", "did you mean mask_p"),
        ("mask_p = 2", "not a probability"),
        ('stimulus_clusters = "no"', "true or false"),
        ("mask_p = ", "not valid TOML"),
        ("format_version = 99", "Upgrade"),
        ("", "no settings"),
    ],
)
def test_a_bad_config_file_is_named_with_the_cause(settings_of, tmp_path, text, cause):
    (tmp_path / "config.toml").write_text(text)
    with pytest.raises(InputError, match=f"config.toml.*{cause}"):
        settings_of("--config-file", tmp_path / "config.toml")


@pytest.mark.parametrize(
    ("text", "cause"),
    [("plugin: [", "not valid YAML"), ("plugin: Cloud", "Use one of"), ("plugin: PBS", "qsub")],
)
def test_a_bad_plugin_file_is_named_with_the_cause(settings_of, tmp_path, monkeypatch, text, cause):
    monkeypatch.setenv("PATH", "")
    (tmp_path / "plugin.yml").write_text(text)
    with pytest.raises(InputError, match=f"plugin.yml.*{cause}"):
        choose_plugin(settings_of("--use-plugin", tmp_path / "plugin.yml"))


@pytest.mark.parametrize(
    ("code", "heavy"),
    [
        ("from boldscout.bids_app.main import main; main(['--help'])", "numpy nipype rich"),
        ("from boldscout import *", "nipype matplotlib bids"),
    ],
)
def test_heavy_packages_are_not_loaded_before_they_are_needed(code, heavy):
    watch = "import atexit, sys; atexit.register(lambda: print(*sys.modules, file=sys.stderr))"
    done = subprocess.run(
        [sys.executable, "-c", f"{watch}; {code}"], capture_output=True, text=True, check=True
    )
    assert "boldscout" in done.stderr.split()
    assert not set(heavy.split()) & set(done.stderr.split())


def test_flags_that_the_run_has_no_use_for_are_named(settings_of, tmp_path):
    write(tmp_path / "in/dataset_description.json", {"Name": "Maps", "DatasetType": "derivative"})
    for name in "abc":
        file = f"in/sub-01/sub-01_task-a_contrast-{name}_stat-effect_statmap.nii"
        write_image(tmp_path / file, SHAPE[:3])
    with pytest.warns(StudyWarning) as caught:
        select(settings_of("--smoothing-fwhm", 8, "--low-pass", 0.1, "--response", "binary"))
    assert [str(one.message) for one in caught] == [
        "Not used: --low-pass, which only --analysis networks takes.",
        "Not used: --smoothing-fwhm, because effect maps are taken as they are.",
    ]
