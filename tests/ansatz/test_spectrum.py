"""The spectrum model, against quadrature, direct sampling, hierarchies and closed forms."""

import numpy as np
import pytest

from benchmarks.noises import NoisyQubit, simulate, train
from memkern import InputError, quantum
from memkern.ansatz import Bath, BathModel, ExponentialModel, LindbladModel, SpectrumModel

Z = np.diag([1.0, -1.0])
RATES = np.geomspace(1e-3, 10, 5)
PINK = {"variances": [0.02] * 5, "noise_rates": RATES}
MODELS = {
    "1/f": SpectrumModel(0.3, 0.02, 0.1, 0.01, **PINK),
    "line": SpectrumModel(variances=[0.03, 0.04], noise_rates=[0, 0.02 + 1.5j]),
    "fluctuator": SpectrumModel(variances=[0.02], noise_rates=[0.3], fluctuators=[[0.4, 0.1]]),
}


def bloch_after(model, state, sequence):
    return quantum.to_bloch(model.after(state, sequence.replace("us", "")))


@pytest.mark.parametrize("pulses", [0, 1, 4, 7])
def test_trains_agree_with_the_filter_function(pulses):
    qubit = NoisyQubit(40, white=0.02, static=0.01, line=(0.02, 0.1, 2.0), fluctuator=(0.3, 0.05))
    model = SpectrumModel(0, 1 / 40, 0, 0.02, [0.01, 0.02], [0, 0.1 + 2j], [[0.3, 0.05]])
    for total in (2.0, 7.0):
        x = bloch_after(model, "+", train(pulses, total))[0]
        assert x == pytest.approx(qubit.envelope(pulses, total), abs=2e-5)
    w = np.geomspace(0.01, 10, 7)
    np.testing.assert_allclose(model.noise_spectrum(w), qubit.spectrum(w))


@pytest.mark.parametrize("rate", [0.3, 0.3 * (1 + 1e-9), 1e4])
def test_a_fluctuator_is_right_at_critical_damping_and_when_it_is_fast(rate):
    model, t = SpectrumModel(fluctuators=[[0.3, rate]]), 5.0
    exact = np.exp(-0.3 * t) * (1 + 0.3 * t) if rate < 1 else np.exp(-0.09 * t / (2 * rate))
    assert bloch_after(model, "+", "5")[0] == pytest.approx(exact, rel=1e-7)


@pytest.mark.parametrize(
    ("name", "state", "sequence"),
    [
        ("1/f", "0", "X700:12"),
        ("1/f", "+", "3 Y90 4 X45 3"),
        ("line", "+", "X1289:15"),  # a spin lock that is resonant with the line
        ("fluctuator", "+", "(1 X180:0.7 1)^4"),
    ],
)
def test_driven_sequences_agree_with_direct_sampling(name, state, sequence):
    model = MODELS[name]
    start = quantum.to_bloch(quantum.named_state(state))
    sampled = simulate(model, start, sequence, paths=10_000, steps=100)
    # The sampling itself has a standard error of up to 0.007.
    np.testing.assert_allclose(bloch_after(model, state, sequence), sampled, atol=0.02)


@pytest.fixture(scope="module")
def twins():
    """One Lorentzian with relaxation, as a spectrum and as a deep hierarchy."""
    model = SpectrumModel(0.7, 0.05, 0.2, 0.02, [0.25], [0.3])
    return model, BathModel(model.hamiltonian, model.baths, model.jumps, depth=20)


@pytest.mark.parametrize("sequence", ["X400:9", "Y2000:20", "2 X90 3 Y60:1 4", "(1 Y180:0.5 1)^6"])
def test_driven_sequences_agree_with_a_hierarchy(twins, sequence):
    states = quantum.complete_states()
    sampled, exact = (quantum.to_bloch(model.after(states, sequence)) for model in twins)
    np.testing.assert_allclose(sampled, exact, atol=0.005)


def test_a_driven_fluctuator_agrees_with_its_lindblad_equation():
    flips = np.sqrt(0.1) * np.kron(np.eye(2), [np.eye(2, k=1), np.eye(2, k=-1)])
    exact = LindbladModel(0.2 * np.kron(Z, Z), flips, np.eye(2) / 2)
    model = SpectrumModel(fluctuators=[[0.4, 0.1]])
    for sequence in ("X300:15", "4 Y90 4 X90 4"):
        np.testing.assert_allclose(
            model.after("+", sequence), exact.after("+", sequence), atol=2e-3
        )
    lags = np.linspace(0, 20, 9)
    np.testing.assert_allclose(model.kernel(lags), exact.kernel(lags), atol=1e-4)


def test_the_kernels_agree_with_a_hierarchy(twins, relative):
    lags = np.linspace(0, 12, 25)
    assert relative(*(model.kernel(lags) for model in twins)) < 1e-3
    assert relative(*(model.driven_kernel("2 X180 1 Y200:2", lags[:13]) for model in twins)) < 0.05


@pytest.mark.parametrize("name", MODELS)
def test_its_exponentials_match_the_free_evolution(name):
    model, times = MODELS[name], np.linspace(0, 60, 40)
    exponentials = ExponentialModel(model.system, 2)
    np.testing.assert_allclose(exponentials.maps(times), model.maps(times), atol=1e-3)
    assert 0 < model.order < 100


def test_a_gaussian_decay_never_revives():
    model, times = SpectrumModel(variances=[0.16], noise_rates=[0]), np.linspace(0, 100, 50)
    np.testing.assert_allclose(
        2 * model.predict("+", times)[:, 0, 1], np.exp(-0.08 * times**2), atol=1e-12
    )


def test_its_bath_has_the_same_spectrum():
    model, w = MODELS["1/f"], np.geomspace(0.01, 10, 5)
    (bath,) = model.baths
    assert isinstance(bath, Bath)
    both_sides = 2 * (bath.power_spectrum(w) + bath.power_spectrum(-w))
    np.testing.assert_allclose(both_sides, model.noise_spectrum(w))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"variances": [1, 2], "noise_rates": [1]}, "one length"),
        ({"fluctuators": [1, 2, 3]}, "pairs"),
        ({"white": -1}, "negative"),
        ({"excited": 2}, "between 0 and 1"),
    ],
)
def test_bad_parameters_are_refused(arguments, cause):
    with pytest.raises(InputError, match=cause):
        SpectrumModel(**arguments)
