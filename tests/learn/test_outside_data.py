"""The default fit on other groups' hardware and simulations."""

import numpy as np
import pytest

import memkern
from memkern import quantum

pytestmark = pytest.mark.filterwarnings("ignore::memkern.errors.UndeterminedWarning")


@pytest.mark.parametrize("seed", [0, 2])  # with seed 2, no start reaches the least misfit
def test_revivals_on_hardware_are_forecast(outside_data, seed):
    data = memkern.load(outside_data / "ibm-ramsey" / "parity_Qubit_2.csv")
    forecast = memkern.fit(data.select(times=slice(48)), seed=seed).forecast(data.times[48:])
    assert np.sqrt(np.mean((quantum.to_bloch(forecast) - data.bloch[:, 48:]) ** 2)) <= 0.05


@pytest.mark.parametrize(
    "name", ["parity_Qubit_45", "plus3_Qubit_22", "plus3_Qubit_23", "plus3_Qubit_24"]
)
def test_hardware_is_fitted_to_its_noise(name, outside_data):
    fit = memkern.fit(memkern.load(outside_data / "ibm-ramsey" / f"{name}.csv"))
    assert np.nanmean(fit.residuals**2) <= 1.5**2 * np.nanmean(fit.data.errors**2)


@pytest.mark.parametrize("index", range(4))
def test_heom_is_forecast_over_four_windows(index, outside_data):
    table = np.load(sorted((outside_data / "spin-boson-heom").glob("*.npy"))[index])
    data = memkern.Trajectories(table[:, 0].real, table[:, 1:].reshape(-1, 2, 2))
    fit = memkern.fit(data.select(times=data.times < 5.01))
    assert np.abs(fit.forecast(data.times) - data.states).max() <= 1e-3
