"""Draw the README's picture: a fit to noisy Jaynes–Cummings data, its forecast and its kernel."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import memkern
from memkern import plot, problems

PICTURE = Path(__file__).parents[1] / "book" / "_static" / "readme.png"
NOISE = 0.03


def main():
    system = problems.JaynesCummings(gamma0=20, kappa=0.3, window=5, points=60)
    data = system.trajectories(["+", "0", "1", "+i"], noise=NOISE)
    fit = memkern.fit(data)
    times, lags = np.linspace(0, 3 * system.window, 300), data.times
    band, blue = fit.kernel_band(lags), plot.COLOURS[0]
    exact = {"color": plot.INK, "linestyle": ":", "label": "exact"}

    plot.use_style()
    fig, (left, right) = plt.subplots(1, 2, figsize=(9, 2.7), width_ratios=(3, 2))
    measured = data.states[0, :, 0, 1].real
    left.plot(data.times, measured, "o", color=plot.COLOURS[1], label=f"data, noise {NOISE}")
    left.plot(times, fit.forecast(times)[0, :, 0, 1].real, color=blue, label="fit and forecast")
    left.plot(times, system.evolve("+", times)[0, :, 0, 1].real, **exact)
    left.set(xlabel="time $t$", ylabel=r"coherence Re $\rho_{01}$")
    left.legend(loc="upper right", ncols=2)

    lower, upper = (limit[:, 2, 2].real for limit in (band.lower, band.upper))
    right.fill_between(lags, lower, upper, color=blue, alpha=0.3, linewidth=0)
    right.plot(lags, fit.model.kernel(lags)[:, 2, 2].real, color=blue, label="learned, 95% band")
    right.plot(lags, system.kernel(lags)[:, 2, 2].real, **exact)
    right.set(xlabel=r"lag $\tau$", ylabel="kernel Re $b_{33}$")
    right.legend(loc="lower right")
    fig.savefig(PICTURE, dpi=120)


if __name__ == "__main__":
    main()
