"""Our Padé fits beside the paper's recipe, on the same objective.

The recipe is our reading of the paper in NumPy, not the authors' MATLAB. It is `memkern.paper` at
the cost that the paper states: one Crank–Nicolson loop for each trajectory and each forward
difference. It runs to convergence at the tolerance that our fits use. If it ends more than 1% above
our objective, or its time runs out, its time is a lower bound. The moment at which it first comes
within 1% is recorded too, though only someone who knew the answer could stop there.

`memkern.paper` as it stands, with one loop for all trajectories and differences, is timed as well.
"""

import time
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from benchmarks.measure import race, target, timed
from memkern import paper
from memkern.errors import SolverError
from memkern.problems import experiments, replica
from memkern.solver.direct import crank_nicolson_direct

MARGIN = 1.01
WANTED = 50
PATIENCE = 30  # Seconds that the recipe gets at least, however quick our fit was.


@dataclass(frozen=True, eq=False)
class OneAtATime(paper.Objective):
    """The objective without batches. It logs the time and J of each evaluation."""

    deadline: float = np.inf
    log: list = field(default_factory=list)

    def predict(self, A, B):
        try:
            x = [crank_nicolson_direct(A, B, x0, self.times[1]) for x0 in self.data[:, 0]]
        except SolverError:
            return np.full(self.data.shape, np.inf)
        return np.array(x)

    def residuals(self, xi):
        if xi.ndim == 2:
            return np.array([self.residuals(row) for row in xi])
        found = super().residuals(xi)
        with np.errstate(all="ignore"):
            self.log.append((time.perf_counter(), np.nan_to_num(found @ found, nan=np.inf)))
        if time.perf_counter() > self.deadline:
            raise TimeoutError
        return found


def compare(experiment):
    fit, batched = experiment.run().fit, replica.objective_of(experiment)
    (ours,) = race(experiment.run, seconds=2, rounds=3)
    goal = np.sum(batched.terms(fit.model.generator, fit.model.kernel(batched.times)) ** 2)
    np.testing.assert_allclose(goal, fit.status.cost, rtol=1e-6, err_msg="the objectives differ")

    def descend(objective):
        return paper.levenberg_marquardt(objective, replica.start_of(experiment, objective))

    result, seconds = timed(lambda: descend(batched))
    start = time.perf_counter()
    plain = OneAtATime(**vars(batched), deadline=start + max(PATIENCE, 1.3 * WANTED * ours))
    finished = False
    with suppress(TimeoutError):
        reached = descend(plain).J
        finished = reached <= MARGIN * goal
    record = {
        "objective": min(J for _, J in plain.log),
        "evaluations": len(plain.log),
        "within_margin": next((t - start for t, J in plain.log if MARGIN * goal >= J), None),
        "finished": bool(finished),
        "seconds": time.perf_counter() - start,
    }
    return {
        "memkern": {"seconds": ours, "objective": goal},
        "recipe": record,
        "paper_module": {"seconds": seconds, "objective": result.J},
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
