"""Our Padé fits beside the paper's recipe, on the same objective.

The recipe is our reading of the paper in NumPy, not the authors' MATLAB: a transfer-tensor seed,
Levenberg–Marquardt with forward differences, and the direct Crank–Nicolson loop for each
trajectory. It runs to convergence at the tolerance that our fits use, and starts again from another
seed if it ends more than 1% above our objective. The moment at which it first comes within 1% is
recorded too, though only someone who knew the answer could stop there.
"""

import inspect
import time
from contextlib import suppress

import numpy as np
from scipy.optimize import least_squares

from benchmarks.measure import race, target
from memkern.errors import SolverError
from memkern.learn.objective import first_states, trapezoid_weights
from memkern.learn.pade.learner import fit_pade
from memkern.learn.pade.penalty import Setup
from memkern.learn.pade.starts import seeds_from_data
from memkern.problems import experiments
from memkern.solver.direct import crank_nicolson_direct

MARGIN = 1.01
TOLERANCE = inspect.signature(fit_pade).parameters["tolerance"].default
WANTED = 50
PATIENCE = 30  # Seconds that the recipe gets at least, however quick our fit was.


def compare(experiment):
    data, alpha = experiment.training, experiment.alpha
    fit = experiment.run().fit
    (ours,) = race(experiment.run, seconds=2, rounds=3)
    family, times = fit.family, data.times
    setup = Setup(family, alpha, experiment.beta, True, True)
    penalty, initial = setup.penalty(alpha), first_states(data)
    weights = np.sqrt((1 - alpha) * trapezoid_weights(times) / len(data))[:, None]

    def residuals(parameters):
        A = family.generator(parameters)
        B = np.tensordot(family.components(parameters, times), family.patterns, 1)
        states = np.array([crank_nicolson_direct(A, B, x0, times[1]) for x0 in initial])
        return np.append(weights * (states - data.coordinates), penalty.residuals(parameters))

    at_ours = residuals(fit.parameters)
    goal, patience = at_ours @ at_ours, max(PATIENCE, 1.3 * WANTED * ours)
    np.testing.assert_allclose(goal, fit.status.cost, rtol=1e-6, err_msg="the objectives differ")
    record = {"objective": np.inf, "evaluations": 0, "starts": 0, "within_margin": None}

    def watched(parameters):
        try:
            found = np.clip(residuals(parameters), -1e50, 1e50)
        except SolverError:
            found = np.full_like(at_ours, 1e50)
        elapsed = time.perf_counter() - start
        record["evaluations"] += 1
        record["objective"] = min(record["objective"], found @ found)
        if record["within_margin"] is None and record["objective"] <= MARGIN * goal:
            record["within_margin"] = elapsed
        if elapsed > patience:
            raise TimeoutError
        return found

    start, record["finished"] = time.perf_counter(), False
    with suppress(TimeoutError):
        seeds = seeds_from_data(setup, data, "transfer-tensor", np.random.default_rng(0))
        while record["within_margin"] is None:
            record["starts"] += 1
            least_squares(watched, next(seeds), method="lm", x_scale="jac", ftol=TOLERANCE)
        record["finished"] = True
    record["seconds"] = time.perf_counter() - start
    return {
        "memkern": {"seconds": ours, "objective": goal},
        "recipe": record,
        "speed_up": record["seconds"] / ours,
    }


def run():
    cases = {
        "Jaynes–Cummings": compare(experiments.jaynes_cummings()),
        "Born": compare(experiments.born()),
        "Rabi": compare(experiments.rabi()),
    }
    targets = [
        target(
            f"Speed-up on the paper's recipe: {name}",
            case["speed_up"],
            at_least=WANTED,
            bound=not case["recipe"]["finished"],
        )
        for name, case in cases.items()
    ]
    return {"cases": cases, "targets": targets}
