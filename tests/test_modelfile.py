import json
import os
from pathlib import Path

import numpy as np
import pytest

import memkern
from memkern import InputError, analysis
from memkern.ansatz import ExponentialModel, LindbladModel, Pade, PadeModel
from memkern.cli import main
from memkern.model import KINDS, Scope
from memkern.problems import JaynesCummings

OWN_KINDS = sorted(kind for kind, cls in KINDS.items() if cls.__module__.startswith("memkern."))
FIXTURES = Path(__file__).parent / "fixtures"
TIMES = np.linspace(0, 3, 7)
TRIES = 1  # absurd values for each number; all eight would take a minute


def random_model(kind, d, rng):
    n = d * d
    if kind == "exponential":
        size = n + int(rng.integers(4))
        return ExponentialModel(rng.normal(size=(size, size)).T - 2 * np.eye(size), d)
    if kind == "lindblad":
        m = int(rng.integers(1, 3))
        h, *jumps = rng.normal(size=(int(rng.integers(1, 4)), d * m, d * m, 2)) @ [1, 1j]
        return LindbladModel(h + h.conj().T, jumps, np.eye(m) / m)
    entries = ["b11"] * int(rng.integers(2))
    numerators, rates = rng.normal(size=(len(entries), 3)), rng.uniform(size=(len(entries), 2))
    return PadeModel(-np.diag(np.arange(n) / n), entries, numerators, rates, step=0.1 / 3)


@pytest.mark.parametrize("kind", ["exponential", "lindblad", "pade"])
@pytest.mark.parametrize("seed", range(8))
def test_a_saved_model_is_the_same_model(tmp_path, kind, seed):
    rng, d = np.random.default_rng(seed), 2 + seed % 2
    model = random_model(kind, d, rng)
    model.scope = Scope(rng.uniform(), "µs", np.linalg.qr(rng.normal(size=(d * d, 2)))[0].T, ("Z",))
    model.save(tmp_path / "m.json")
    loaded = memkern.load_model(tmp_path / "m.json")
    assert type(loaded) is type(model)
    np.testing.assert_array_equal(loaded.maps(TIMES), model.maps(TIMES))
    np.testing.assert_array_equal(loaded.kernel(TIMES), model.kernel(TIMES))
    np.testing.assert_equal(vars(loaded.scope), vars(model.scope))


@pytest.mark.parametrize(
    ("name", "x"),
    [
        ("exponential", 2 * np.exp(-TIMES) - np.exp(-2 * TIMES)),
        ("markov", np.exp(-TIMES / 2) * np.cos(2 * TIMES)),
        ("cp", 2 * np.exp(-TIMES) - np.exp(-2 * TIMES)),
        ("pade", np.cos(TIMES)),
    ],
)
def test_format_1_stays_readable(name, x):
    """These files must never change. Each holds a model whose <X> from |+> has a closed form."""
    model = memkern.load_model(FIXTURES / f"format-1-{name}.json")
    np.testing.assert_allclose(2 * model.predict("+", TIMES)[:, 0, 1].real, x, atol=1e-8)
    assert (model.scope.window, model.scope.time_unit) == (3.0, "us")


@pytest.fixture
def document():
    return json.loads((FIXTURES / "format-1-cp.json").read_text())


def load(tmp_path, document):
    (tmp_path / "m.json").write_text(json.dumps(document))
    return memkern.load_model(tmp_path / "m.json")


def test_a_newer_file(tmp_path, document):
    for change in ({"format": 3}, {"kind": "neural"}):
        with pytest.raises(InputError, match="upgrade memkern"):
            load(tmp_path, document | change)


def test_the_checksum_sees_values_but_not_layout(tmp_path, document):
    document["scope"]["window"] = 3
    assert load(tmp_path, dict(reversed(document.items()))).scope.window == 3
    document["fields"]["jumps"]["real"][0][0][1] += 1e-9
    with pytest.raises(InputError, match="checksum"):
        load(tmp_path, document)


@pytest.mark.parametrize("name", ["exponential", "cp", "pade"])
def test_any_broken_field_is_refused_or_harmless(tmp_path, name):
    text = (FIXTURES / f"format-1-{name}.json").read_text()
    whole = json.loads(text)
    places = [(None, key) for key in ("type", "format", "kind", "scope", "fields")]
    places += [(part, key) for part in ("scope", "fields") for key in whole[part]]
    junk = [None, "x", -1, [], [[1, 2], [3]], {}, {"shape": [2], "real": [1, None]}, float("nan")]
    refused = 0
    for part, key in places:
        for value in junk:
            broken = json.loads(text)
            del broken["checksum"]
            (broken[part] if part else broken)[key] = value
            try:
                model = load(tmp_path, broken)
            except InputError as error:
                refused += "m.json" in str(error)
            else:
                assert np.isfinite(model.maps(TIMES)).all()
    assert refused > 0.85 * len(places) * len(junk)


def test_a_file_cut_short(tmp_path):
    content = (FIXTURES / "format-1-pade.json").read_bytes()
    for size in range(0, len(content) - 2, 41):
        (tmp_path / "m.json").write_bytes(content[:size])
        with pytest.raises(InputError, match="damaged"):
            memkern.load_model(tmp_path / "m.json")


def test_a_failed_save_leaves_the_earlier_file(tmp_path, monkeypatch):
    model, path = LindbladModel(np.eye(2)), tmp_path / "m.json"
    path.write_text("earlier")

    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match="No space"):
        model.save(path)
    assert [one.read_text() for one in tmp_path.iterdir()] == ["earlier"]


@pytest.mark.parametrize("kind", OWN_KINDS)
def test_format_2_stays_readable(kind):
    """These files must never change. Each has <X> = exp(−a f(t)) from |+>, with a = 1 ± 0.01."""
    model = memkern.load_model(FIXTURES / f"format-2-{kind}.json")
    f = TIMES - 1 + np.exp(-TIMES) if kind in ("bath", "spectrum") else TIMES
    band = model.uncertainty.predict("+", TIMES)
    np.testing.assert_allclose(2 * band.centre[:, 0, 1].real, np.exp(-f), atol=1e-8)
    half = 2 * (band.upper - band.centre)[:, 0, 1].real
    np.testing.assert_allclose(half, 1.96 * 0.01 * f * np.exp(-f), rtol=1e-3, atol=1e-8)


@pytest.mark.parametrize("ansatz", ["exponential", "markov", "pade"])
def test_the_file_gives_the_bands_of_the_fit(tmp_path, ansatz):
    data = JaynesCummings(points=30).trajectories(noise=0.01)
    chosen = Pade(1, 1, structure="phase-covariant") if ansatz == "pade" else ansatz
    fit = memkern.fit(data, chosen, quiet=True)
    fit.model.save(tmp_path / "m.json")
    times = data.times[3::6]
    kept = memkern.load_model(tmp_path / "m.json").uncertainty.predict("+", times)
    own = analysis.linearise(fit).predict("+", times)
    np.testing.assert_allclose(kept.upper - kept.centre, own.upper - own.centre, atol=1e-7)


def numbers_in(value, path=()):
    """The path to the first and the last number of every list or object in a document."""
    if isinstance(value, dict | list):
        keys = list(value) if isinstance(value, dict) else sorted({0, len(value) - 1})[: len(value)]
        for key in keys:
            yield from numbers_in(value[key], (*path, key))
    elif isinstance(value, int | float):
        yield path


@pytest.mark.parametrize("kind", OWN_KINDS)
def test_absurd_values_give_a_message_and_no_traceback(tmp_path, kind, capsys):
    text, rng = (FIXTURES / f"format-2-{kind}.json").read_text(), np.random.default_rng(0)
    absurd = [1e308, -1e90, 1e90, 1e12, 1e-320, 10**400, 0, -1]
    for *parents, last in numbers_in(json.loads(text)):
        for choice in rng.choice(len(absurd), TRIES, replace=False):
            edited = place = json.loads(text)
            del edited["checksum"]
            for key in parents:
                place = place[key]
            place[last] = absurd[choice]
            (tmp_path / "m.json").write_text(json.dumps(edited))
            how = (
                ["--points", "3"]
                if choice % 2
                else ["--sequence", "1 X90:1" if kind in ("bath", "spectrum") else "1"]
            )
            status = main(["predict", str(tmp_path / "m.json"), "--state", "+", "--bands", *how])
            out, err = capsys.readouterr()
            assert (status == 1 and "memkern: error" in err) or (
                status == 0 and "nan" not in out
            ), (parents, last, absurd[choice])


@pytest.mark.parametrize("junk", ["1" + "0" * 400, "[" * 700 + "]" * 700])
def test_a_value_that_strains_the_checksum_is_refused(tmp_path, document, junk):
    document["scope"]["window"] = "here"
    (tmp_path / "m.json").write_text(json.dumps(document).replace('"here"', junk))
    with pytest.raises(InputError, match=r"m\.json"):
        memkern.load_model(tmp_path / "m.json")
