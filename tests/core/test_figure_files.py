import base64

import numpy as np
import pytest
from matplotlib.figure import Figure

from boldscout.reports.figure_files import FigureSaver


def save_figures(figures, n_jobs):
    saver, items = FigureSaver(n_jobs), list(figures.items())
    for batch in (items[:1], items[1:]):
        saver.start(dict(batch))
    return list(saver.finish().values())


def figures_in(folder):
    figures = {folder / f"{n}.svg": Figure(layout="constrained") for n in (3, 10, 5000)}
    for path, figure in figures.items():
        figure.add_subplot().plot(np.sin(range(int(path.stem))), "o")
    return figures


def test_any_number_of_processes_gives_the_same_bytes(tmp_path):
    one, two = (save_figures(figures_in(tmp_path / str(n)), n) for n in (1, 2))
    assert one == two
    assert [url.partition(";")[0] for url in one] == [
        *["data:image/svg+xml"] * 2,
        "data:image/png",
    ]
    assert base64.b64decode(two[1].partition(",")[2]) == (tmp_path / "2" / "10.svg").read_bytes()


def test_what_fails_in_a_fork_is_raised(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(OSError, match="file"):
        save_figures(figures_in(tmp_path / "file"), 2)
