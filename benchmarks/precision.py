"""Work against precision, beside voles.

Every scheme on a grid, ours and voles', is tuned with the exact answer in hand: its grid is the
quickest that reaches the goal. Only ``solve(..., tol=)`` must find its own resolution.
"""

import warnings
from functools import partial

import numpy as np
import voles

import memkern
from benchmarks.measure import race, target, timed
from benchmarks.systems import System, damped_cosine, from_joint, random_system
from memkern.errors import AccuracyWarning
from memkern.problems import JaynesCummings, Rabi

GOAL = 1e-10
PATIENCE = 2.0  # Seconds for one run, beyond which a setting is not refined further.
SETTINGS = {
    "collocation, 4": {"quadrature": "collocation", "coll_divs": 4},
    "product, 4": {"coll_divs": 4},
    "product, 6": {"coll_divs": 6},
    "product, 8": {"coll_divs": 8},
    "product, 10": {"coll_divs": 10},
}


def cases():
    """Name, system, window, and the least speed-ups wanted with a callable and with samples."""
    jc, rabi = (System(p.generator, p.kernel, p.maps) for p in (JaynesCummings(), Rabi()))
    yield "scalar, real", damped_cosine(), 5, (1, 1)
    yield "scalar, complex", from_joint(np.array([[0, -1.5], [1, -1 + 0.5j]]), 1), 5, (1, 1)
    yield "4 × 4, Jaynes–Cummings", jc, 5, (5, 2)
    yield "4 × 4, Rabi", rabi, 5, (5, 2)
    yield "16 × 16", random_system(16, 0.5, real=True), 5, (None, None)
    yield "scalar, long", random_system(1, 0.01), 300, (1, 1)
    yield "4 × 4, long", random_system(4, 0.01), 300, (2, 2)
    yield "16 × 16, long", random_system(16, 0.01, real=True), 100, (None, None)


def on_samples(setting, A, samples, times):
    """The maps at `times` by one of voles' settings, or by memkern."""
    if setting == "memkern":
        return memkern.solve(A, samples, np.eye(len(A)), times).values
    start, local = np.eye(len(A)), np.broadcast_to(A, samples.shape).copy()
    if len(A) == 1:
        start, local, samples = 1.0, local.ravel(), samples.ravel()
    return voles.solve_VIDE(
        kernel_values=samples,
        a_values=local,
        soln_init_value=start,
        time_step=times[1],
        **SETTINGS[setting],
    )


def point(run, exact, **labels):
    values, seconds = timed(run)
    if seconds < 0.1:
        seconds = min(seconds, *race(run, seconds=0.01, rounds=1))
    return labels | {"error": np.abs(values.reshape(exact.shape) - exact).max(), "seconds": seconds}


def ladder(setting, system, window, beaten_at):
    """Runs on finer and finer grids, which close in on the coarsest that reaches the goal."""
    options = SETTINGS.get(setting, {"coll_divs": 1})
    unit = options["coll_divs"] ** (2 if "quadrature" in options else 1)
    steps, points = 8 * window, []
    while True:
        steps = unit * int(np.ceil(steps / unit))
        times = np.linspace(0, window, steps + 1)
        run = partial(on_samples, setting, system.A, system.kernel(times), times)
        points.append(last := point(run, system.maps(times), setting=setting, steps=steps))
        if last["seconds"] > min(PATIENCE, 2 * beaten_at):
            return points
        if last["error"] <= GOAL:
            if last["seconds"] > 0.1 or sum(p["error"] <= GOAL for p in points) > 2:
                return points
            steps *= 1.5  # A finer grid is sometimes the quicker one.
            continue
        if len(points) > 1 and points[-2]["error"] < min(last["error"], 1e-7):
            return points  # Round-off has taken over.
        order = 11 if setting == "memkern" else options["coll_divs"] + 2
        steps *= min(2, 1.02 * (last["error"] / GOAL) ** (1 / order))


def callable_points(system, window):
    """voles' interface for callables, at its highest order. It takes at most 8 real variables."""
    n, nodes, points = len(system.A), np.asarray(voles.gauss_legendre_nodes(5)), []
    shape = (n, n) if n > 1 else ()
    for panels in (8, 16, 32, 48, 64):
        mesh = np.linspace(0, window, panels + 1)
        run = partial(
            voles.function_solve_VIDE,
            kernel=lambda t: system.kernel(np.ravel(t)).reshape(np.shape(t) + shape),
            a=lambda t: system.A.reshape(shape)[()],
            soln_init_value=np.eye(n).reshape(shape)[()],
            mesh_breakpoints=mesh,
            coll_nodes=nodes,
        )
        exact = system.maps((mesh[:-1, None] + nodes * mesh[1]).ravel())
        points.append(last := point(run, exact, setting="callable, 5", steps=panels))
        if last["error"] <= GOAL or last["seconds"] > PATIENCE / 8:
            break
    return points


def quickest(points):
    """The quickest run that reaches the goal or, failing that, the most accurate."""
    return min(points, key=lambda p: (max(p["error"], GOAL), p["seconds"]))


def compare(system, window):
    A, identity = system.A, np.eye(len(system.A))
    times = np.linspace(0, window, 101 if window <= 5 else 1001)

    def adaptive(tol):
        return memkern.solve(A, system.kernel, identity, times, tol=tol).values

    def contender(found, sampling):
        grid = np.linspace(0, window, found["steps"] + 1)
        samples = system.kernel(grid)
        return lambda: on_samples(
            found["setting"], A, system.kernel(grid) if sampling else samples, grid
        )

    adaptive(GOAL)
    exact, peer = system.maps(times), []
    ours = [point(partial(adaptive, tol), exact, tol=tol) for tol in (1e-4, 1e-6, 1e-8, GOAL)]
    sampled = ladder("memkern", system, window, np.inf)
    for setting in reversed(SETTINGS):
        reached = [p["seconds"] for p in peer if p["error"] <= GOAL]
        peer += ladder(setting, system, window, min(reached, default=np.inf))
    best, functions = (
        quickest(peer),
        callable_points(system, window) if window <= 5 and len(A) <= 4 else [],
    )
    runs = [partial(adaptive, GOAL), contender(best, True)]
    runs += [contender(quickest(sampled), False), contender(best, False)]
    seconds = race(*runs, seconds=1.5, rounds=1)
    seconds[1] = min([seconds[1], *(p["seconds"] for p in functions if p["error"] <= GOAL)])
    return {
        "window": window,
        "curves": {"callable": ours, "sampled": sampled, "voles": peer + functions},
        "voles_best": best,
        "callable": {"memkern": seconds[0], "voles": seconds[1], "error": ours[-1]["error"]},
        "sampled": {
            "memkern": seconds[2],
            "voles": seconds[3],
            "error": quickest(sampled)["error"],
        },
    }


def warm_up():
    """Pay for imports and tables before the clock runs."""
    system, times = damped_cosine(), np.linspace(0, 5, 41)
    for setting in (*SETTINGS, "memkern"):
        on_samples(setting, system.A, system.kernel(times), times)
    callable_points(system, 5)


def run():
    warm_up()
    results, targets = {}, []
    for name, system, window, wanted in cases():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AccuracyWarning)  # Coarse grids are tried on purpose.
            results[name] = case = compare(system, window)
        for kind, least in zip(("callable", "sampled"), wanted, strict=True):
            entry = case[kind]
            entry["speed_up"] = entry["voles"] / entry["memkern"]
            if least is not None:
                claim, short = (
                    f"Speed-up on voles: {name}, {kind}",
                    case["voles_best"]["error"] > GOAL,
                )
                targets.append(target(claim, entry["speed_up"], at_least=least, bound=short))
                targets[-1]["met"] &= entry["error"] <= GOAL
    return {"goal": GOAL, "cases": results, "targets": targets}
