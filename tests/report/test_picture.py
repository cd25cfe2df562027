import io
from itertools import combinations

import numpy as np
import pytest
from PIL import Image

import memkern
from memkern import plot
from memkern.plot import _panels
from memkern.problems import JaynesCummings
from memkern.report.picture import png


@pytest.fixture(scope="module")
def fit():
    return memkern.fit(JaynesCummings(points=30).trajectories(noise=0.01), "exponential")


def awkward(_, figure):
    """Titles beside a common factor, and panels that each have an axis of their own."""
    for ax in _panels.panels(figure, 3, 2)[1]:
        ax.plot([0, 1], [0, 2e-7])
        ax.set_title("a title", size="small")
    return figure


@pytest.mark.parametrize("draw", [plot.residuals, plot.kernel, plot.modes, awkward])
def test_nothing_is_cut_off_or_overlaps(fit, draw):
    drawn = []
    content, width, height = png(lambda figure: drawn.append(draw(fit, figure=figure)))
    (figure,) = drawn
    assert figure.get_layout_engine() is None  # the quick layout is the one under test
    with plot.style_context():
        boxes = [one.get_tightbbox() for one in (*figure.axes, *figure.legends, *figure.texts)]
        for ax in figure.axes:
            offset, title = ax.yaxis.get_offset_text(), ax._left_title
            if offset.get_text() and title.get_text():
                assert not offset.get_window_extent().overlaps(title.get_window_extent())
    assert all(b.x0 >= 0 and b.y0 >= 0 and b.x1 <= width and b.y1 <= height for b in boxes)
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))
    image = Image.open(io.BytesIO(content))
    assert (image.size, image.convert("RGB").getpixel((0, 0))) == ((width, height), (255,) * 3)


def test_long_series_are_thinned_evenly_among_their_values():
    times = np.arange(100_000.0)
    values = np.where(times % 2, times, np.nan)
    shown, same = _panels.thinned(times, values)
    assert (len(shown), shown[0], shown[-1]) == (_panels.MOST_POINTS, 1, 99_999)
    assert np.array_equal(shown, same) and np.ptp(np.diff(shown)) <= 2
