import subprocess
import sys

import matplotlib as mpl
import numpy as np
import pytest

from memkern import InputError, plot


def test_importing_changes_no_setting():
    code = (
        "import matplotlib as m; before = m.rcParams.copy(); import memkern.plot;"
        "keys = set(before) - {'backend'}; assert all(m.rcParams[k] == before[k] for k in keys)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_context_restores_the_previous_style():
    with mpl.rc_context({"figure.facecolor": "black"}):
        with plot.style_context():
            assert mpl.rcParams["figure.facecolor"] == "white"
        assert mpl.rcParams["figure.facecolor"] == "black"
        plot.use_style()
        assert tuple(mpl.rcParams["axes.prop_cycle"].by_key()["color"]) == plot.COLOURS


def test_a_table_rounds_floats_and_keeps_bars_inside_their_cells():
    table = plot.Table(["state", "n", "risk"], [("|0>", np.int64(120), np.float64(9.96e-5))])
    assert table._repr_markdown_().splitlines()[-1] == r"| \|0> | 120 | 1.0×10⁻⁴ |"
    with pytest.raises(InputError, match="2 cells"):
        plot.Table(["a", "b"], [(1,)])
