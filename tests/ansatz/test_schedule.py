from functools import cache

import numpy as np
import pytest
import qutip
from scipy.integrate import simpson
from scipy.linalg import expm

from memkern.ansatz import ExponentialModel, LindbladModel
from memkern.ansatz.schedule import ControlledSystem, Schedule, control
from memkern.ansatz.settings import Settings
from memkern.data import shaped_pulse
from memkern.data.sequence import parse, unrolled
from memkern.errors import InputError
from memkern.quantum import named_state, vec

SEQUENCES = [
    "",
    "X90",
    "1.37",
    "0.7 X180 0.7 Y90 Z-45",
    "0.7 X180 0.3 X70+Y20+Z50 0.11",
    "(0.21 X180 0.42 Y180 0.21)^3",
    "Y720:2.5 0.4 X90+Z30:0.2",
    "((0.004 X7:0.003)^5 Y11)^41 0.2",
    "0.2 " + shaped_pulse(0.5, x=9 * np.hanning(8), y=np.linspace(-1, 1, 8)) + " 0.3",
    *(f"0.123 Y90 {0.25 * k}" for k in range(1, 9)),
]


def random_model(seed, levels=3):
    rng = np.random.default_rng(seed)
    h, *jumps = rng.normal(size=(3, 2 * levels, 2 * levels, 2)).view(complex)[..., 0]
    ancilla = np.diag(rng.dirichlet(np.ones(levels)))
    return LindbladModel((h + h.conj().T) / 4, np.array(jumps) / 8, ancilla)


def with_qutip(model, rho, text):
    """The state after a sequence, from QuTiP's Liouvillian of each segment."""
    dims = [[2, len(model.ancilla)]] * 2
    pauli = [p & qutip.qeye(dims[0][1]) for p in (qutip.sigmax(), qutip.sigmay(), qutip.sigmaz())]
    state = qutip.Qobj(np.kron(rho, model.ancilla), dims=dims)
    jumps = [qutip.Qobj(jump, dims=dims) for jump in model.jumps]
    free = qutip.liouvillian(qutip.Qobj(model.hamiltonian, dims=dims), jumps)

    @cache
    def channel(time, angles):
        turn = sum(angle / 2 * p for angle, p in zip(angles, pauli, strict=True))
        return (free * time + qutip.liouvillian(turn)).expm()

    vector = qutip.operator_to_vector(state)
    for segment in unrolled(parse(text)):
        vector = channel(*segment) @ vector
    state = qutip.vector_to_operator(vector)
    return state.ptrace(0).full()


@pytest.mark.parametrize("text", SEQUENCES[:10])
def test_agrees_with_qutip(text):
    model, rho = random_model(len(text)), named_state("+i")
    np.testing.assert_allclose(model.after(rho, text), with_qutip(model, rho, text), atol=1e-9)


def stepwise(system, vector, steps, errors):
    @cache
    def transition(time, angles):
        actual = np.array(angles) * (1 + errors[[0, 0, 1]])
        return expm(system * time + control(actual, len(system)))

    for segment in unrolled(steps):
        vector = transition(*segment) @ vector
    return vector[:4]


def test_shared_work_and_derivatives_match_stepping_each_sequence():
    rng = np.random.default_rng(0)
    # The system is a Jordan block apart from round-off, so it has no usable eigenvectors.
    system = np.zeros((3, 12, 12))
    system[0], system[1:3] = 2 * np.eye(12, k=1) - np.eye(12), rng.normal(size=(2, 12, 12))
    initial = np.zeros((2, 6, 12))
    initial[:, 0], initial[:, 5] = rng.normal(size=(2, 2, 12))
    steps = [parse(text) for text in SEQUENCES * 2]
    starts, errors = rng.integers(2, size=len(steps)), np.array([0.02, -0.05])
    found = Schedule(steps, starts).play(ControlledSystem(system, errors, True), initial)
    direction = rng.normal(size=5)

    def exact(size):
        x = size * direction
        moved = system[0] + x[0] * system[1] + x[1] * system[2]
        vectors = initial[:, 0] + x[4] * initial[:, 5]
        pairs = zip(steps, starts, strict=True)
        return np.array([stepwise(moved, vectors[k], one, errors + x[2:4]) for one, k in pairs])

    np.testing.assert_allclose(found[:, 0], exact(0), atol=1e-11)
    slope = (exact(1e-6) - exact(-1e-6)) / 2e-6
    np.testing.assert_allclose(direction @ found[:, 1:], slope, atol=2e-6)


@pytest.mark.parametrize(("precision", "error"), [(np.float64, 1e-7), (np.float32, 3e-4)])
def test_slopes_of_a_swept_drive_with_rounded_angles(precision, error):
    system, rng = random_model(3, levels=2).system, np.random.default_rng(3)
    tangent, times = rng.normal(size=system.shape) / 10, np.arange(1, 30) / 7
    steps = [parse(f"0.3 X{np.degrees(2 * time):.6g}:{time:.15g}") for time in times]
    start, zeros = np.array([[1, 0.2, 0.3, 0.4]]) / np.sqrt(2), np.zeros(len(times), int)
    settings = Settings(steps, zeros, zeros + 2, tolerance=1e-3)
    rate = steps[-1][1].angles[0] / times[-1]  # the longest drive sets the rate for all

    def exact(size):
        moved = system + size * tangent
        driven = expm(times[:, None, None] * (moved + control(np.array([rate, 0, 0]), 16)))
        return np.sqrt(2) * (driven @ expm(0.3 * moved)[:, :4] @ start[0])[:, 3]

    np.testing.assert_allclose(settings.means(system, start), exact(0), atol=1e-10)
    (slope,), _, _ = settings.slopes(system, tangent[None], start, precision=precision)
    np.testing.assert_allclose(slope, (exact(1e-6) - exact(-1e-6)) / 2e-6, atol=error)


def test_a_hundred_million_repeats():
    decay = LindbladModel(np.zeros((2, 2)), [[[1e-4, 0], [0, -1e-4]]])
    state = decay.after("+", "(0.25 X180 0.25)^100000000")
    assert 2 * state[0, 1].real == pytest.approx(np.exp(-1), rel=1e-6)


def test_two_time_kernel_closes_the_driven_equation():
    model, times = random_model(1, levels=2), np.linspace(0, 2, 41)

    def state(t):
        text = f"{t}" if t < 0.5 else f"0.5 Y{200 * (t - 0.5)}:{t - 0.5}"
        return vec(model.after("+", text))

    kernel = model.driven_kernel("0.5 Y300:1.5", times)
    memory = simpson(
        np.einsum("sij,sj->si", kernel[-1], [state(t) for t in times]), x=times, axis=0
    )
    rho, drive = model.after("+", "0.5 Y300:1.5"), np.radians(100) * np.array([[0, -1j], [1j, 0]])
    local = model.generator @ state(2) + vec(-1j * (drive @ rho - rho @ drive))
    slope = (state(2 + 1e-5) - state(2 - 1e-5)) / 2e-5
    np.testing.assert_allclose(slope, local + memory, atol=1e-4)
    assert np.abs(kernel[-1] - model.kernel(2 - times)).max() > 0.1


def test_an_instant_pulse_is_the_limit_of_a_short_one_in_the_kernel():
    model, times = random_model(2, levels=2), np.linspace(0, 2, 5)
    instant = model.driven_kernel("0.7 X90 0.3 Y180", times)
    short = model.driven_kernel("0.7 X90:1e-7 0.2999997 Y180:1e-7", times)
    np.testing.assert_allclose(instant, short, atol=1e-5)
    free = model.driven_kernel("1", times)
    np.testing.assert_allclose(free[3, :4], model.kernel(times[3::-1]), atol=1e-10)
    assert not free[0, 1:].any()


def test_free_exponentials_wait_but_refuse_pulses():
    model = ExponentialModel(random_model(0).system, 2)
    np.testing.assert_allclose(model.after("+", "1 (0.5)^2"), model.predict("+", 2)[0], atol=1e-12)
    for ask in (lambda: model.after("+", "1 X180 1"), lambda: model.driven_kernel("X9:1", [0, 1])):
        with pytest.raises(InputError, match="a pulse changes the kernel"):
            ask()
