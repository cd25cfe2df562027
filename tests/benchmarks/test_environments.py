"""The environments that judge the fits must themselves be right."""

import numpy as np
import pytest
import qutip
from scipy.linalg import expm

import memkern
from benchmarks.environments import KINDS, draw
from memkern import quantum


@pytest.mark.parametrize("kind", KINDS)
def test_the_kernel_gives_back_the_maps(kind):
    environment, times = draw(kind, seed=1), np.linspace(0, 3, 601)
    solution = memkern.solve(environment.generator, environment.kernel(times), np.eye(4), times)
    assert np.abs(solution.values - environment.maps(times)).max() < 1e-6
    assert np.linalg.norm(environment.bloch(["1", "+"], times), axis=-1).max() < 1 + 1e-6


def test_gaussian_dephasing_follows_kubos_formula():
    environment = draw("gaussian", frequency=1.3, coupling=0.35, width=0.2)
    t = np.linspace(0, 10, 21)
    decay = np.exp(-4 * (0.35 / 0.2) ** 2 * (0.2 * t - 1 + np.exp(-0.2 * t)))
    assert environment.maps(t)[:, 2, 2] == pytest.approx(decay * np.exp(1.3j * t), abs=1e-7)


def test_pulses_and_drives_agree_with_mesolve():
    environment = draw("defect", frequency=1, detuning=0.2, coupling=0.3, width=0.4, occupation=0)
    drive, turn = 0.7 * qutip.sigmay(), expm(-0.4j * qutip.sigmax().full())
    y = environment.evolve(environment.prepare("+i"), 1.5)
    y = environment.evolve(environment.rotate(y, turn), 2, drive.full())

    a, one = qutip.destroy(2), qutip.qeye(2)
    H = (a.dag() * a & one) + 1.2 * (one & a.dag() * a) + 0.3 * ((a & a.dag()) + (a.dag() & a))
    jumps, options = [0.4**0.5 * (one & a)], {"atol": 1e-12, "rtol": 1e-11}
    rho = qutip.Qobj(quantum.complete_states(2)[3]) & qutip.fock_dm(2, 0)
    rho = qutip.mesolve(H, rho, [0, 1.5], jumps, options=options).final_state
    rho = (qutip.Qobj(turn) & one) * rho * (qutip.Qobj(turn) & one).dag()
    rho = qutip.mesolve(H + (drive & one), rho, [0, 2], jumps, options=options).final_state
    assert environment.reduce(y) == pytest.approx(rho.ptrace(0).full(), abs=1e-8)


def test_the_stated_errors_match_the_shot_noise():
    environment = draw("warm mode")
    data, exact = environment.trajectories(), environment.trajectories(shots=None)
    pulls = ((data.coordinates - exact.coordinates) / data.errors)[data.measured]
    assert pulls.std() == pytest.approx(1, abs=0.07)
