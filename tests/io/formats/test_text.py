"""Every layout, saved in every form, must give the values that were written."""

import csv
import io
import warnings

import numpy as np
import pytest

import memkern
from memkern import InputError
from memkern.data import limits
from memkern.errors import DataWarning

TIMES = np.array([0, 250.5, 500, 1000, 1500.25, 2000, 2500, 3125])
LAYOUTS = ("bloch", "probabilities", "long", "entries", "basis")


def truth(rng, count):
    return rng.uniform(-0.55, 0.55, (count, len(TIMES), 3)).round(3)


def table(layout, bloch):
    """Rows of cells, the header first, and the errors that they state."""
    x, y, z = np.moveaxis(bloch, -1, 0)
    if layout == "bloch":
        return [["time (µs)", "X", "Y", "Z"], *zip(TIMES, x[0], y[0], z[0], strict=True)], None
    if layout == "probabilities":
        header = ["t_us", "P_X", "P_X_err", "P_Y", "P_Y_err", "P_Z", "P_Z_err"]
        cells = [c for v in (x, y, z) for c in ((1 + v[0]) / 2, np.full(len(TIMES), 0.0125))]
        return [header, *zip(TIMES, *cells, strict=True)], 0.025
    if layout == "entries":
        cells = [(1 + z[0]) / 2, x[0] / 2, -y[0] / 2, (1 - z[0]) / 2]
        header = ["t [us]", "rho00", "Re rho01", "Im rho01", "rho11"]
        return [header, *zip(TIMES, *cells, strict=True)], None
    samples = [(f"run {k}, é", t, bloch[k, n]) for k in (0, 1) for n, t in enumerate(TIMES)]
    if layout == "long":
        rows = [[label, t, *v, 0.02] for label, t, v in samples]
        return [["state", "t_us", "sx", "sy", "sz", "err"], *rows], 0.02
    rows = [[t, label, a, c] for label, t, v in samples for a, c in zip("XYZ", v, strict=True)]
    return [["delay_us", "prep", "basis", "value"], *rows], None


def save(path, rows, rng):
    """Write rows in a random one of the forms that people and spreadsheets use."""
    delimiter = rng.choice([",", ";", "\t", "|"])
    comma = rng.random() < 0.5
    style = rng.choice(["{:.10g}", "{:.8E}", "{:+.6f}", "{:,.5f}"])
    minus = rng.choice(["-", "−"])

    def cell(value):
        if isinstance(value, str):
            return value
        text = style.format(value).replace("-", minus)
        return text.translate(str.maketrans(".,", ",.")) if comma else text

    header, *body = [[cell(value) for value in row] for row in rows]
    body += [body[i] for i in rng.integers(len(body), size=rng.integers(3))]
    body = [body[i] for i in rng.permutation(len(body))]
    order = rng.permutation(len(header))
    header, *body = [[row[i] for i in order] for row in [header, *body]]
    if rng.random() < 0.3:
        header, body = [*header, "note"], [[*row, 'a "b"; c, d'] for row in body]
    for extra in ([], [""] * len(header), header):
        if rng.random() < 0.3:
            body.insert(rng.integers(len(body)), extra)
    preamble = [["Ramsey on qubit 2, 3 March"], ["shots", "1024"], [], ["# time: 12:30"]]
    lines = [row for row in preamble if rng.random() < 0.4] + [header, *body]
    text = io.StringIO()
    csv.writer(
        text,
        delimiter=delimiter,
        lineterminator=rng.choice(["\n", "\r\n", "\r"]),
        quoting=int(rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])),
    ).writerows(lines)
    encodings = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
    path.write_bytes(
        text.getvalue().encode(rng.choice(encodings + ["cp1252"] * 3 * (minus == "-")))
    )
    return path


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("seed", range(40))
def test_any_saved_form_gives_the_clean_result(tmp_path, layout, seed):
    rng = np.random.default_rng([seed, LAYOUTS.index(layout)])
    bloch = truth(rng, 2 if layout in ("long", "basis") else 1)
    rows, sigma = table(layout, bloch)
    data = memkern.load(save(tmp_path / "a.csv", rows, rng))
    assert data.time_unit == "us"
    np.testing.assert_array_equal(data.times, TIMES)
    np.testing.assert_allclose(data.bloch[np.argsort(data.labels)], bloch, atol=1e-12)
    if sigma is None:
        assert data.errors is None
    else:
        np.testing.assert_allclose(np.sqrt(2) * data.errors[..., 1:], sigma)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_damage_is_read_or_refused_but_never_crashes(tmp_path, layout):
    rng = np.random.default_rng(LAYOUTS.index(layout))
    path, refused = tmp_path / "a.csv", 0
    for _ in range(60):
        content = bytearray(save(path, table(layout, truth(rng, 2))[0], rng).read_bytes())
        for at in rng.integers(len(content), size=rng.integers(1, 5)):
            content[at] = rng.choice(list(b'",;\t\n\0#-e9 \xff'))
        path.write_bytes(content[: rng.choice([len(content), rng.integers(len(content))])])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)
            try:
                assert np.nanmax(np.abs(memkern.load(path).bloch)) < 2
            except InputError as error:
                refused += 1
                assert "a.csv" in str(error)
    assert 0 < refused < 60


@pytest.fixture
def load(tmp_path):
    def load(text, **options):
        (tmp_path / "a.csv").write_text(text, encoding="utf-8")
        return memkern.load(tmp_path / "a.csv", **options)

    return load


@pytest.mark.parametrize(
    "text",
    [
        "# written by savetxt\n# t_ns X\n0 1\n1000 0.5\n2000 -0.25\n",
        "% t (ns)   X\n  0   1.0D0\n  1000   5D-1  # a remark\n  2000  -.25\n",
        "sep=;\nt_ns;X\n0;1\n1.000;0,5\n2.000;-0,25\n",
        't_ns,X\n0,1\n"1,000",0.5\n"2,000",-0.25\n',
        "t_ns\tX\n0\t100%\n1 000\t50%\n2 000\t-25%\n",
        "t_ns X\n0 1\n1000 0,5\n2000 -0,25\n",
        "time,X\nns,\n0,1\n1000,0.5\n2000,-0.25\nMean,0.42\n",
        ",t_ns,X,\n0,0,1,\n1,1000,0.5,\n2,2000,-0.25,\n3,3000,n/a,\nEnd of data\n",
        "t_ns,0,1000,2000\nX,1,0.5,-0.25\n",
        't_ns,X,note\n0,1,"two\nlines"\n#500,0.9,\n1000,0.5,\n2000,-0.25,',
        "t_ns,t_us,P_X (%)\n0,0,100\n1000,1,75\n2000,2,37.5\n",
    ],
)
def test_particular_habits(load, text):
    data = load(text)
    assert (data.times.tolist(), data.time_unit) == ([0, 1000, 2000], "ns")
    np.testing.assert_allclose(data.bloch[0, :, 0], [1, 0.5, -0.25])


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("2,about 0.3", r"line 4, column 'X': 'about 0.3' is not a number"),
        ("#DIV/0!,0.3", r"line 4, column 't': '#DIV/0!' is not a number"),
        ("2,1_0", "line 4.*not a number"),
        ("2,inf", "line 4.*infinite"),
        ("2,-999", "line 4.*far outside -1 to 1"),
        ("-2,0.3", "line 4.*negative"),
        ("2,0,3", "line 4: it has 3 cells, but the header has 2"),
        ('2,"0.3', "line 4.*never closed"),
        ("2,0.3\0", "line 4.*NUL"),
    ],
)
def test_a_bad_line_is_named(load, row, message):
    with pytest.raises(InputError, match=f"a.csv, {message}"):
        load(f"t,X\n0,1\n1,0.5\n{row}\n3,0.1\n4,0\n")


@pytest.mark.parametrize(
    ("row", "message"),
    [("2,0.3", "line 4: fewer than 3 cells"), (",0.3,0", "line 4: values without")],
)
def test_an_incomplete_line_is_named(load, row, message):
    with pytest.warns(DataWarning, match=message):
        load(f"t,X,Y\n0,1,0\n1,0.5,0\n{row}\n3,0.1,-0.2\n")


def test_limits(load, monkeypatch):
    text = "t,X\n" + "".join(f"{n},0.5\n" for n in range(20))
    for name, message in (
        ("TEXT_BYTES", "larger than"),
        ("LINES", "lines"),
        ("VALUES", "cells"),
    ):
        with monkeypatch.context() as patch:
            patch.setattr(limits, name, 10)
            with pytest.raises(InputError, match=message):
                load(text)


@pytest.mark.parametrize("mark", ["\t", " "])
@pytest.mark.parametrize("remark", ["Pulses to skip: []", "time of day", "counts are summed"])
def test_a_sentence_among_the_comments_is_no_header(load, mark, remark):
    rows = [["#tau(s)", "Signal", "Error"], *([t, 1 + 0.5**t, 0.01] for t in range(4))]
    data = load(f"#{remark}\n#=====\n" + "\n".join(mark.join(map(str, row)) for row in rows))
    assert (data.time_unit, data.signal.offset) == ("s", (2 + 1.125) / 2)
