"""The bath learner: one term first, then more terms or damping while the score improves."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from memkern.ansatz.bath.family import Shape, Sketch
from memkern.ansatz.bath.model import Baths
from memkern.ansatz.structure import Structure, as_structure, usual_structures
from memkern.errors import AccuracyWarning, FitError, InputError
from memkern.learn.bath import starts
from memkern.learn.bath.fitting import at_depth, bath_trial, converge_in_depth, family_of, sketch_of
from memkern.learn.cautions import Caution, Code
from memkern.learn.optimise import BREAKDOWNS
from memkern.learn.search import Learner, Search, by_score, is_memoryless
from memkern.learn.thresholds import SMALL, STRONG
from memkern.learn.trial import Trial

_MOST_LEVELS = 4  # the rows of a hierarchy grow as the square of this
_MANY_VALUES = 100_000  # so many determine unconstrained exponentials as well as they do a bath

# Errors of truncation, as fractions of the residuals. The first still ranks models rightly, and the
# second moves the winner's parameters by less than their standard errors.
_TO_COMPARE = 0.2
_TO_FINISH = 0.07


@dataclass(frozen=True)
class BathLearner(Learner):
    """Fits a Hamiltonian, Gaussian baths and, if the data ask for them, Lindblad terms."""

    ansatz: Baths

    takes_pulses = True
    needs_guide = True

    def check(self, dimension: int) -> None:
        """Raise InputError if `dimension` levels are too many for a bath to be fitted."""
        if dimension > _MOST_LEVELS:
            raise InputError(
                f"A bath can be fitted to at most {_MOST_LEVELS} levels, but the data have "
                f"{dimension}. Use ansatz='exponential'."
            )

    def worth_trying(self, search: Search) -> bool:
        """Whether the default fit should try a Gaussian bath, given the fits in `search` so far.

        It should not if the search is settled (the data are exact, or a physical model fits), if
        the system has too many levels, or if a fitted noise spectrum covers what a bath could add.
        Nor should it if the problem is large and has a guide, a fit by unconstrained exponentials.
        """
        observations = search.observations
        # For runs, the verdict on memory needs at least one model with memory to have been tried.
        only_memoryless = all(map(is_memoryless, search.trials))
        if (search.settled() and not only_memoryless) or observations.dimension > _MOST_LEVELS:
            return False
        # A spectrum covers every bath that only dephases, and needs no truncation. That is enough
        # if the data lack one of X, Y and Z (`spectroscopy`), or if they show a symmetry.
        has_spectrum = any(trial.settings["ansatz"] == "spectrum" for trial in search.trials)
        if has_spectrum and (search.hints.spectroscopy or search.hints.structure.name != "general"):
            return False
        large = observations.dimension == _MOST_LEVELS or observations.count > _MANY_VALUES
        if large and search.hints.guide is not None:
            search.remarks.append("A bath was not tried, to save time. Ask for ansatz='bath'.")
            return False
        return True

    def trials(self, search: Search) -> list[Trial]:
        """Enlarge a bath step by step, and return the fits that have the size that was asked for.

        The search imposes no symmetry unless the user does, because a bath needs few parameters to
        show that one is broken. Symmetries are tried on the best bath at the end.

        The size is the number of baths and of terms in their correlation functions. A step adds a
        term or Lindblad damping. Once the size is right, it must lower the score (the information
        criterion) by `STRONG`, which is odds of 20 to 1. Steps then also end when the budget of
        work is spent, when the residuals are negligible, or when no larger model could score
        better.
        """
        structure = as_structure(self.ansatz.structure or "general", search.observations.dimension)
        trials = self._first_baths(search, structure)
        best = min(trials, key=by_score)
        # The guide may have missed a weak second term, so one step is tried even if the bath fits.
        while not self._has_size(best) or (search.budget > 0 and best.rms > SMALL):
            finalists = _best_of(search, self._enlarged(search, best, structure), structure, best)
            trials += finalists
            gains = bool(finalists) and finalists[0].score < best.score - STRONG
            if not finalists or (self._has_size(best) and not gains):
                break
            best = self._with_terms_refitted(search, finalists[0], structure)
            trials += [best] if best not in trials else []
            if self._has_size(best) and search.adequate(best):
                break
        trials = [trial for trial in trials if self._has_size(trial)]
        if not trials:
            raise FitError("No model with so many baths and terms could be fitted. Ask for fewer.")
        if self.ansatz.structure is None:
            trials.append(_most_symmetric(search, min(trials, key=by_score)))
        return trials

    def _has_size(self, trial: Trial) -> bool:
        """Whether `trial` has the numbers of baths and of terms that the user asked for, if any."""
        right_baths = self.ansatz.baths in (None, trial.settings["baths"])
        return right_baths and self.ansatz.terms in (None, trial.settings["terms"])

    def _first_baths(self, search: Search, structure: Structure) -> list[Trial]:
        """The best baths of one term, from starts of every shape at rising scatter.

        The default fit races all shapes against each other, and tries the wider scatter only if it
        is still far off. A strong bath can mislead that race, so when a bath was asked for by name
        each shape has a race of its own.

        The shapes are a resonant line, a decay, a rotating-wave mode and a broad line, with the
        symmetry `structure`. Their Hamiltonian and coupling come from the guide, an earlier and
        simpler fit, and the scatter is the relative size of random changes to them. A race descends
        from all its starts and keeps the best. The search is `contested` in the default fit.
        """
        guide = search.hints.guide or search.hints.lindblad
        assert guide is not None
        hamiltonian, operator = starts.early_dynamics(guide.model, search.hints.rate)
        scatters = (0, 0.5) if search.contested else (0, 0.5, 1, 1)
        by_scatter = [
            starts.first_baths(hamiltonian, operator, scatter, search.rng) for scatter in scatters
        ]
        trials: list[Trial] = []
        # There is one race for each scatter or, with the table transposed, one for each shape.
        for sketches in by_scatter if search.contested else zip(*by_scatter, strict=True):
            trials += _best_of(search, sketches, structure, guide, cold=True)
            # Within twice the misfit that a good model reaches, the fit is not far off.
            if search.contested and trials[0].squares < 2 * search.hints.squares:
                break
        return trials

    def _with_terms_refitted(self, search: Search, trial: Trial, structure: Structure) -> Trial:
        """The `trial`, with each term but the last taken out and sought afresh (backfitting).

        A term that had to imitate two is often at a wrong frequency or on a wrong axis, and a
        descent cannot leave those once the second term has been added.

        The terms are those of the baths' correlation functions, and `structure` is the symmetry. A
        replacement is kept only if it lowers the score, which is the information criterion.
        """
        for index in range(trial.settings["terms"] - 1):
            if search.budget < 0:
                break
            smaller = starts.without_term(sketch_of(trial), index)
            rivals = _best_of(search, self._with_further_term(search, smaller), structure, trial)
            trial = min([trial, *rivals], key=by_score)
        return trial

    def _enlarged(self, search: Search, trial: Trial, structure: Structure) -> Iterator[Sketch]:
        """Starts one step larger than `trial`: with damping, Matsubara terms, or a further term.

        Damping is first relaxation and dephasing in the basis of the data, and then any jumps.

        Each start is a sketch, an editable bath model. Damping means Lindblad jumps, and the first
        kind is the phase-covariant one. The second has the symmetry `structure`. Damping and
        Matsubara terms are offered only once the fit has the numbers of baths and terms that the
        user asked for.
        """
        sketch = sketch_of(trial)
        if self._has_size(trial):
            damping = structure if sketch.damping else replace(structure, name="phase-covariant")
            if damping != sketch.damping:
                # A thirtieth of the decay seen in the data, in units of their typical rate.
                weak_rate = search.hints.decay / search.hints.rate / 30
                yield starts.with_damping(sketch, damping, weak_rate, search.rng)
            yield from starts.as_cold_drude(sketch)
        # By default the limit is two terms if other methods compete, and four otherwise.
        most_terms = self.ansatz.terms or max(self.ansatz.baths or 0, 2 if search.contested else 4)
        if len(sketch.terms) < most_terms:
            yield from self._with_further_term(search, sketch)

    def _with_further_term(self, search: Search, sketch: Sketch) -> Iterator[Sketch]:
        """Starts with one more term: in a new bath or in an old one, as far as the user allows.

        `sketch` is the editable bath model to enlarge. A new bath gets two random coupling
        operators to try, and is possible while there are fewer baths than the user asked for. The
        old baths can gain a term once their number is right. If the user gave no number, both are
        tried.
        """
        baths = len(sketch.couplings)
        wanted_baths = self.ansatz.baths
        operators = []
        if wanted_baths is None or baths < wanted_baths:
            operators += [starts.unused_operator(sketch, search.rng) for _ in range(2)]
        if wanted_baths is None or baths == wanted_baths:
            operators += [bath.operator for bath in sketch.couplings]
        return starts.further_terms(sketch, operators)

    def finish(self, trial: Trial, search: Search) -> Trial:
        """Converge the winning `trial` on a deep enough hierarchy, and judge its truncation.

        The baths are sorted by strength. The variant is a refit with white noise replaced by a fast
        decay, which widens the confidence bands. If truncating the hierarchical equations of motion
        still moves the fitted values by over half the residuals, that error is added to the misfit
        and reported. A symmetry that the user imposed is recorded as assumed.
        """
        winner = _strongest_first(search, converge_in_depth(search, trial, _TO_FINISH))
        with suppress(*BREAKDOWNS):  # the bands can do without it
            winner.variant = _with_white_resolved(search, winner)
        # The step from a hierarchy one level shallower is about four times the error that is left.
        depth = family_of(winner).depth
        error = winner.distance(at_depth(search, winner, max(depth - 1, 1))) / 4
        if error > max(winner.rms, SMALL) / 2:
            # Predictions use a converged hierarchy, so they fit the data less well than this one.
            winner.squares += winner.count * error**2
            winner.cautions = (_truncation_caution(depth, error, search.contested),)
        if self.ansatz.structure is not None:
            winner.assumed = family_of(winner).structure.basis
        return winner


def _best_of(
    search: Search,
    sketches: Iterable[Sketch],
    structure: Structure,
    like: Trial,
    cold: bool = False,
) -> list[Trial]:
    """Race baths that start at `sketches`, and converge the two best. The better comes first.

    A shallow hierarchy can flatter the best and wrong the runner-up, so both are deepened before
    they are compared, unless their misfits differ by over a fifth. The starts take their prepared
    states from the fit `like`. `cold` says that they are far from any fit.

    A sketch is an editable bath model, and `structure` is the symmetry to impose. A race descends a
    little from every start, and goes on with the best. The hierarchy is that of the equations of
    motion. The runner-up is dropped if its misfit is over a fifth higher.
    """
    candidates = [bath_trial(search, sketch, structure, like) for sketch in sketches]
    if not candidates:
        return []
    # This is the case of adding unknowns to a model that already fits to the noise.
    if not cold and len(like.x) < len(candidates[-1].x) and search.adequate(like):
        # Any further term must be weak, so one Gauss–Newton step shows what it can gain.
        finalists = search.race(candidates, finalists=2, iterations=1)
    else:
        finalists = search.race(candidates, finalists=2, cold=cold)
    close = [trial for trial in finalists if trial.squares < 1.2 * finalists[0].squares]
    converged = [converge_in_depth(search, trial, _TO_COMPARE) for trial in close]
    return sorted(converged, key=by_score)


def _most_symmetric(search: Search, best: Trial) -> Trial:
    """The `best` bath, refitted under whichever symmetry then scores best.

    Each usual symmetry but the last, "general", gives one start, and general Lindblad damping is
    restricted too. The starts are compared on a shallow hierarchy of equations of motion. The
    leader is converged at the depth of `best`, unless its misfit is over twice as large.
    """
    sketch = sketch_of(best)
    candidates = []
    for structure in usual_structures(search.observations.dimension)[:-1]:
        if sketch.damping is not None and sketch.damping.name == "general":
            sketch = replace(sketch, damping=structure)
        candidates.append(bath_trial(search, sketch, structure, best))
    (leader,) = search.race(candidates)
    if leader.squares > 2 * best.squares:  # no depth of hierarchy makes up for that
        return leader
    return search.converge(at_depth(search, leader, family_of(best).depth))


def _strongest_first(search: Search, trial: Trial) -> Trial:
    """The same model, with its baths in order of falling strength.

    The strength of a bath is the sum of the magnitudes of the emission and absorption amplitudes in
    its correlation function. The fit `trial` is rebuilt in that order, with no descent.
    """
    family = family_of(trial)
    sketch = sketch_of(trial)
    baths = family.baths(trial.point.parameters)
    order = np.argsort([-np.abs([bath.emission, bath.absorption]).sum() for bath in baths])
    sketch = replace(sketch, couplings=tuple(sketch.couplings[index] for index in order))
    reordered = bath_trial(search, sketch, family.structure, trial, family.depth)
    return replace(reordered, status=trial.status)


def _with_white_resolved(search: Search, trial: Trial) -> Trial | None:
    """A refit in which the largest white noise is a fast decay instead, if the data allow that.

    White noise acts through A. But no real bath is white, and its fast part belongs to the kernel.
    The data cannot tell the two apart, so the confidence bands must cover both. The decay has the
    same power at ω = 0, and is four times faster than anything else in the model.

    A is the time-local generator. White noise of power w becomes the correlation g² exp(−γt), whose
    power at ω = 0 is 2g²/γ, so g² = wγ/2. Rates are in units of ``family.rate``. Returns None if
    there is no white noise, if the data are nearly exact, or if the refit raises χ² by 2·`STRONG`
    or more.
    """
    family = family_of(trial)
    sketch = sketch_of(trial)
    whites = [bath.white / family.rate for bath in family.baths(trial.point.parameters)]
    index = int(np.argmax(whites))
    if not whites[index] or trial.noise < SMALL:
        return None
    # The first parameter of every term is the logarithm of its decay rate.
    decays = [np.exp(values[0]) for _, values in sketch.couplings[index].terms]
    rate = 4 * max(*decays, np.ptp(np.linalg.eigvalsh(sketch.hamiltonian)))
    strength = np.sqrt(whites[index] * rate / 2)
    phase = 0.0  # a real correlation, which is classical noise
    extra_white = -whites[index]  # cancels the white noise that the decay replaces
    values = np.array([np.log(rate), strength, phase, extra_white])
    resolved = starts.with_shape(sketch, sketch.couplings[index].operator, (Shape.DECAY, values))
    start = bath_trial(search, resolved, family.structure, trial, family.depth)

    # Hold the new term as it is, so that the old ones make room for it. It is the last term of its
    # bath, and the parameters of each term begin with "log_decay".
    terms_before = sum(len(bath.terms) for bath in sketch.couplings[: index + 1])
    first = np.flatnonzero(family_of(start).names == "log_decay")[terms_before]
    lower, upper = np.array(start.objective.limits)
    lower[first : first + len(values)] = upper[first : first + len(values)] = values
    start.objective = replace(start.objective, limits=(lower, upper))
    # The tolerance is relative, so 1/count is a gain of about one unit of χ².
    variant = start.descend(iterations=3, tolerance=1 / trial.count)
    return variant if variant.squares < trial.squares + 2 * STRONG * trial.noise**2 else None


def _truncation_caution(depth: int, error: float, contested: bool) -> Caution:
    """The caution on a fit whose hierarchy, cut at `depth`, still has this rms `error`.

    Only a limit on size or on work can cause that. `contested` says whether it was the default fit.

    The caution is a note attached to the fit. It also raises a warning if the user asked for a bath
    by name. The hierarchy is that of the equations of motion.
    """
    remedy = "Fit with ansatz='bath', which searches longer." if contested else "Use fewer terms."
    text = (
        f"The bath was fitted on a hierarchy of depth {depth}, whose truncation still moves the "
        f"fitted values by about {error:.1g}. So its parameters are not reliable. {remedy}"
    )
    return Caution(Code.UNRESOLVED, text, None if contested else AccuracyWarning)
