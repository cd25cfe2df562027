import numpy as np
import pytest
import qutip
from qutip.solver.heom import BosonicBath, HEOMSolver
from scipy.integrate import quad_vec, simpson

from memkern import quantum
from memkern.problems import Born


def test_kernel_is_the_printed_equation_in_the_rotating_frame():
    eps, t, s = 1.3, 2.1, 0.8

    def printed(omega):
        """The coefficients of ρ00(s), ρ11(s) in dρ00/dt and of ρ01(s), ρ10(s) in dρ01/dt."""
        n, phase = 1 / np.expm1(omega), np.exp(1j * (eps - omega) * (t - s))
        populations = [-(2 * n + 1) * phase.real, (n + 1) * phase.real]
        coherences = [-(n + 0.5) / phase, (n + 0.5) * np.exp(-2j * eps * t) * phase]
        return omega * np.exp(-omega) / 4 * np.array(populations + coherences)

    frame = np.exp(1j * eps * np.array([0, 0, t - s, t + s]))
    kernel = Born(splitting=eps).kernel(t - s)
    np.testing.assert_allclose(
        kernel[[0, 0, 2, 2], [0, 1, 2, 3]], frame * quad_vec(printed, 0, 50)[0], atol=1e-9
    )


def test_only_the_derived_kernel_is_in_detailed_balance():
    lags, n = np.linspace(0, 300, 30001), 1 / np.expm1(1)
    for derived, ratio in [(True, (n + 1) / n), (False, (n + 1) / (2 * n + 1))]:
        up, down = simpson(Born(derived=derived).kernel(lags)[:, 0, :2].real, x=lags, axis=0)
        assert -down / up == pytest.approx(ratio, rel=1e-3)


def heom(g, rho0, times):
    """The hierarchy to fourth order in f, with a correlation function made here by quadrature."""
    lags = np.linspace(0, times[-1], 200)

    def integrand(omega):
        thermal = np.cos(omega * lags) / np.tanh(omega / 2) - 1j * np.sin(omega * lags)
        return g / 2 * omega * np.exp(-omega) * thermal

    correlation = quad_vec(integrand, 0, 40)[0]
    terms = []
    for part in (correlation.real, correlation.imag):  # six exponentials each, by a matrix pencil
        signal = np.linalg.svd(np.lib.stride_tricks.sliding_window_view(part, 100))[0][:, :6]
        rates = -np.log(np.linalg.eigvals(np.linalg.pinv(signal[:-1]) @ signal[1:]) + 0j) / lags[1]
        terms += [np.linalg.lstsq(np.exp(-np.outer(lags, rates)), part + 0j)[0], rates]
    options = {"atol": 1e-11, "rtol": 1e-9, "progress_bar": False}
    solver = HEOMSolver(
        -qutip.sigmaz() / 2, BosonicBath(qutip.sigmax(), *terms), max_depth=2, options=options
    )
    return np.array([state.full() for state in solver.run(qutip.Qobj(rho0), times).states])


def test_derived_kernel_agrees_with_heom_at_weak_coupling():
    rho0, times = quantum.from_bloch([0.5, -0.6, 0.3]), Born().times
    errors = {}
    for g in (0.004, 0.002):
        exact = heom(g, rho0, times)
        for derived in (True, False):
            errors[g, derived] = np.abs(Born(g=g, derived=derived).evolve(rho0)[0] - exact).max()
    assert errors[0.002, True] < 1e-4
    # The derived kernel errs at order g², as a Born approximation must; the printed one at order g.
    assert errors[0.004, True] / errors[0.002, True] == pytest.approx(4, rel=0.1)
    assert errors[0.004, False] / errors[0.002, False] == pytest.approx(2, rel=0.1)
    assert errors[0.002, False] > 50 * errors[0.002, True]
