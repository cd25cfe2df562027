"""How often the 95% bands of the default fit hold the truth, over noisy repeats of Jaynes–Cummings.

Each repeat draws new noise on the four states |0>, |1>, |+>, |+i> and runs the whole automatic fit.
Coverage is pointwise, averaged over times and over the entries that are not zero by symmetry.
"""

import numpy as np

import memkern
from benchmarks.measure import on_all_cores, target
from memkern import quantum
from memkern.problems import JaynesCummings

NOISE, REPEATS = 0.01, 60


def inside(band, truth):
    return (band.real_lower <= truth) & (truth <= band.real_upper)


def repeat(seed):
    """Where the bands of one fit hold the states, and the kernel."""
    problem = JaynesCummings()
    lags, times = np.linspace(0, problem.window, 26), np.linspace(0, 2 * problem.window, 51)
    states = quantum.to_coordinates(problem.evolve(None, times))
    kernel = quantum.to_real(problem.kernel(lags))
    fit = memkern.fit(problem.trajectories(noise=NOISE, seed=seed), progress=False, quiet=True)
    return (
        inside(fit.forecast_band(times), states)[..., 1:],
        inside(fit.kernel_band(lags), kernel)[:, [1, 1, 3, 3], [1, 2, 0, 3]],
    )


def run():
    forecasts, kernels = zip(*on_all_cores(repeat, range(REPEATS)), strict=True)
    by_time, by_entry = np.mean(forecasts, axis=(0, 1, 3)), np.mean(kernels, axis=0)
    shares = {
        "states, in the window": by_time[:26].mean(),
        "states, in the next window": by_time[26:].mean(),
        "kernel": by_entry.mean(),
    }
    return {
        "noise": NOISE,
        "repeats": REPEATS,
        "shares": shares,
        "coherence_kernel": by_entry[:, :2].mean(),
        "population_kernel": by_entry[:, 2:].mean(),
        "targets": [
            target(f"Coverage of 95% bands: {name}", share, at_least=0.90, at_most=0.98)
            for name, share in shares.items()
        ],
    }
