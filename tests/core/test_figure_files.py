import base64
import multiprocessing
import os
import signal
import sys
import time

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


class SlowInAFork(Figure):
    """Says when a fork has begun to save it, which then takes a minute."""

    def __init__(self):
        super().__init__()
        self.parent, self.begun = os.getpid(), multiprocessing.get_context("fork").Event()

    def savefig(self, *arguments, **options):
        if os.getpid() != self.parent:
            self.begun.set()
            time.sleep(60)
        super().savefig(*arguments, **options)


@pytest.fixture
def drawing(tmp_path):
    """A saver, and its fork in the middle of a figure."""
    if sys.platform != "linux":
        pytest.skip("figures are drawn in forks only on Linux")
    saver, figure = FigureSaver(2, tmp_path), SlowInAFork()
    others = set(multiprocessing.active_children())
    saver.start({tmp_path / "slow.svg": figure})
    assert figure.begun.wait(30)
    [fork] = set(multiprocessing.active_children()) - others
    yield saver, fork
    saver.close()


def test_a_page_that_is_given_up_leaves_no_fork_and_no_file(drawing, tmp_path):
    saver, fork = drawing
    saver.close()
    assert not fork.is_alive() and not any(tmp_path.iterdir())


def test_an_interrupted_fork_ends_quietly_and_its_figure_is_drawn_again(drawing, tmp_path):
    saver, fork = drawing
    os.kill(fork.pid, signal.SIGINT)
    assert list(saver.finish()) == list(tmp_path.iterdir()) == [tmp_path / "slow.svg"]
    assert fork.exitcode == -signal.SIGINT
