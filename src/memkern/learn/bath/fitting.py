"""From a sketch of a bath to a trial, and from a trial to one whose truncation is harmless."""

from dataclasses import replace

import numpy as np

from memkern.ansatz.bath.family import BathFamily, Sketch
from memkern.ansatz.structure import Structure
from memkern.errors import FitError, InputError
from memkern.learn.objective import FitObjective
from memkern.learn.search import Search
from memkern.learn.thresholds import SMALL, STRONG
from memkern.learn.trial import Choices, Trial

MOST_ROWS = 300
"""The size of the largest hierarchy that is fitted. An iteration then takes a tenth of a second."""

# Starts are compared on small hierarchies, whose iterations take milliseconds: for a qubit, a depth
# of 6 for one decay, of 4 for one line, and of 2 for two lines.
_FIRST_DEPTH = 6
_FIRST_ROWS = 30  # for each level of the system

# The widths of the Gaussian priors, for parameters in units of the typical rate of the data. They
# are broad, and matter only where the data say nothing. Those that are not listed are 3.
_WIDTHS = {"jump": 1.0, "asymmetry": 1.0, "theta": 1.0, "skew": 0.7, "white": 1.0}


def family_of(trial: Trial) -> BathFamily:
    """The family of a trial that :func:`bath_trial` made."""
    assert isinstance(trial.family, BathFamily)
    return trial.family


def sketch_of(trial: Trial) -> Sketch:
    """The model of a trial that :func:`bath_trial` made, in a form that is easy to edit."""
    return family_of(trial).sketch(trial.point.parameters)


def bath_trial(
    search: Search,
    sketch: Sketch,
    structure: Structure,
    like: Trial | None,
    depth: int | None = None,
) -> Trial:
    """A trial that starts at the model `sketch`.

    A trial is a candidate fit, here one that has yet to descend, and a sketch is an editable bath
    model. The model is solved by hierarchical equations of motion, whose rows are the variables of
    the truncated linear system. `search` gives the data and their typical rate.

    Parameters
    ----------
    structure : Structure
        The symmetry to impose.
    like : Trial or None
        The trial from which the prepared states and the errors of the apparatus are copied.
    depth : int, optional
        Of the hierarchy. It is lowered if the limit on rows requires that. By default it is the
        small depth at which starts are compared.
    """
    most_rows = MOST_ROWS if depth else _FIRST_ROWS * structure.dimension
    family = _deepest_family(sketch, structure, search.hints.rate, depth or _FIRST_DEPTH, most_rows)
    objective = _objective(search, family, damped=sketch.damping is not None)
    shapes = [
        " + ".join(shape.name.lower() for shape, _ in bath.terms) for bath in sketch.couplings
    ]
    description = f"{structure}, bath{'s' * (len(shapes) > 1)} ({'; '.join(shapes)})"
    return Trial(
        objective,
        objective.pack(family.start, None if like is None else like.point),
        description + ", damped" * (sketch.damping is not None),
        Choices(
            ansatz="bath",
            structure=str(structure),
            baths=len(sketch.couplings),
            terms=len(sketch.terms),
            depth=family.depth,
        ),
        # Each further term is the best of many starts, so it has prior odds of 1 to 20. A line at
        # zero frequency ties with a decay, so a term with a frequency has odds of 1 to e as well.
        prior_penalty=STRONG * (len(sketch.terms) - 1) + 2 * list(family.names).count("frequency"),
    )


def _deepest_family(
    sketch: Sketch, structure: Structure, rate: float, depth: int, most_rows: int
) -> BathFamily:
    """The family with the deepest hierarchy that passes neither `depth` nor `most_rows`.

    A depth of one is allowed up to the general limit on rows.

    The family is the set of models with the form of `sketch`, an editable bath model, and the
    symmetry `structure`. `rate` is the unit of its parameters. The depth is the level at which the
    hierarchical equations of motion are cut, and the rows are their number of variables.
    """
    for trial_depth in range(depth, 0, -1):
        try:
            family = BathFamily(structure, sketch, rate, trial_depth)
        except InputError:  # too large to be built at all
            continue
        if family.rows <= (most_rows if trial_depth > 1 else MOST_ROWS):
            return family
    raise FitError("These baths are too large to fit. Ask for fewer baths or terms.")


def _objective(search: Search, family: BathFamily, damped: bool) -> FitObjective:
    """The misfit of the family, with the priors and the limits on its parameters.

    `damped` says whether it has Lindblad jumps. They enter squared, so the optimiser must allow for
    curved valleys.

    The priors are Gaussian. The parameters are in units of the typical rate of the data, which
    earlier fits left in ``search.hints`` with the noise level.
    """
    observations = search.observations
    rate = search.hints.rate
    # In units of `rate`: a slower decay looks like none, and a faster one like white noise.
    slowest = 1e-3 / (rate * observations.times[-1])
    spacing = np.median(np.diff(observations.times, prepend=0))
    fastest = np.clip(2 / (spacing * rate + SMALL), 4, 30)
    limits = {
        "log_decay": (np.log(slowest), np.log(fastest)),
        "frequency": (-2 * fastest, 2 * fastest),
        "asymmetry": (-1, 1),
        "log_theta": (-np.inf, np.log(2.9 * np.pi)),  # at 3π a further Matsubara term is negative
        "white": (0, np.inf),
    }
    lower, upper = np.transpose([limits.get(name, (-np.inf, np.inf)) for name in family.names])
    widths = _WIDTHS | {"frequency": fastest}
    return FitObjective(
        family,
        observations,
        noise=max(search.hints.noise, SMALL),
        widths=np.array([widths.get(name, 3.0) for name in family.names]),
        limits=(lower, upper),
        curved=damped,
    )


def at_depth(search: Search, trial: Trial, depth: int) -> Trial:
    """The same model on a hierarchy of another `depth`, as far as the limit on rows allows.

    The depth is the level at which the hierarchical equations of motion are cut, and the rows are
    their number of variables. The result keeps the parameters of `trial`, and counts as not
    converged.
    """
    moved = bath_trial(search, sketch_of(trial), family_of(trial).structure, trial, depth)
    moved.status = replace(trial.status, converged=False)
    return moved


def converge_in_depth(search: Search, trial: Trial, fraction: float) -> Trial:
    """Deepen the hierarchy until its truncation is harmless, and descend to the minimum.

    The depth grows by a third at a time. That ends when a step moves the fitted values by less than
    this `fraction` of the residuals, or at the limit on rows or on work.

    The hierarchy is that of the equations of motion, and its rows are its variables. The distance
    between two trials (fits) is the rms difference of their fitted values.
    """
    at_minimum = False
    while True:
        depth = family_of(trial).depth
        deeper = at_depth(search, trial, depth + max(depth // 3, 1))
        # The limit on rows must have allowed a greater depth, and the budget three iterations on
        # it.
        possible = family_of(deeper).depth > depth and 3 * deeper.work < search.budget
        # An infinite distance means that the deeper hierarchy breaks down.
        if possible and fraction * trial.rms < trial.distance(deeper) < np.inf:
            trial, at_minimum = search.converge(deeper, iterations=4), False
        elif at_minimum:
            return trial
        else:  # the residuals fall in this descent, so the depth must be judged again after it
            trial, at_minimum = search.converge(trial), True
