"""Labels on points that never overlap, however close the points are."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.text import Text

from boldscout.plotting.style import INK


class _YieldingText(Text):
    """Decides when it is drawn, because only then is the layout final."""

    def draw(self, renderer: RendererBase) -> None:
        assert isinstance(self.axes, Axes)
        box, texts = self.get_window_extent(renderer), list(self.axes.texts)
        earlier = (text.get_window_extent(renderer) for text in texts[: texts.index(self)])
        inside = self.axes.bbox.count_contains(box.corners()) == 4
        if inside and not any(box.overlaps(other) for other in earlier):
            super().draw(renderer)


def label_point(panel: Axes, x: float, y: float, label: str, **style: Any) -> None:
    """Centre a label on a point, unless it would leave the panel or touch an earlier label."""
    text = _YieldingText(x, y, label, color=INK, size=7, ha="center", va="center", in_layout=False)
    text.update(style)
    panel.add_artist(text)
