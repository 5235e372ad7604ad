import numpy as np
from matplotlib.text import Text

from boldscout.plotting.sources import places_figure
from boldscout.simulate.sources import grid_coordinates


def test_the_stronger_of_two_close_sources_keeps_its_number(monkeypatch):
    centers, drawn = np.array([[9, 9], [9.1, 9], [20, 20]]), set()
    figure = places_figure(grid_coordinates((32, 32)), centers, np.ones(3), np.ones(3), first=101)
    monkeypatch.setattr(Text, "draw", lambda text, renderer: drawn.add(text.get_text()))
    figure.draw_without_rendering()
    assert drawn & {"101", "102", "103"} == {"101", "103"}
