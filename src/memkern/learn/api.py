"""The entrance to learning. A fit goes data → observations → trials → ranking → result."""

from concurrent.futures import Executor
from functools import partial
from typing import Any

from memkern._checks import as_count
from memkern._parallel import one_thread
from memkern.ansatz import Exponential, Pade
from memkern.data.runs import Runs
from memkern.data.trajectories import Trajectories
from memkern.errors import InputError
from memkern.learn.conclude import conclude
from memkern.learn.exponential.learner import ExponentialLearner
from memkern.learn.faults.excluded import record, without
from memkern.learn.faults.explanations import readout_of
from memkern.learn.faults.screening import fit_screened
from memkern.learn.observations import TrajectoryObservations
from memkern.learn.ranking import Ranking
from memkern.learn.registry import learners_for
from memkern.learn.result import Fit
from memkern.learn.runs.api import fit_runs
from memkern.learn.search import Learner, Search

_LEAST_TIMES = 6  # a damped oscillation about an offset has five parameters
_MOST_SCREENED_LEVELS = 6  # beyond, each pilot fit takes minutes; lone values still get a caution
_LATEST_START = 1e4  # in lengths of the record; no decay survives so long, but a clock does


def fit(
    data: Trajectories | Runs,
    ansatz: Any = "auto",
    *,
    seed: int = 0,
    executor: Executor | None = None,
    progress: bool | None = None,
    quiet: bool = False,
    keep_all: bool = False,
    **options: Any,
) -> Fit:
    """Learn A and B in ``dx/dt = A x + ∫₀ᵗ B(t − s) x(s) ds`` from trajectories.

    With no options, the size and the symmetry of the kernel are chosen from the data, whose noise
    level need not be known. The initial states are fitted too.

    Parameters
    ----------
    data : Trajectories or Runs
        Runs with pulses take the ansätze that model the environment; see :ref:`pulses`.
        :meth:`Runs.join` makes one set of both.
    ansatz : str or ansatz object
        ``"bath"``: a Hamiltonian and Gaussian baths, whose few parameters suit noisy data.
        ``"exponential"``: a stable sum of damped exponentials. ``"cp"``: a Lindblad equation for
        the system and an ancilla, completely positive at all times. ``"markov"``: the best plain
        Lindblad equation, to see whether memory is needed. ``"pade"``: rational functions of the
        lag. ``"auto"`` lets all but the last compete under one criterion. The objects are
        :class:`~memkern.ansatz.Baths`, :class:`~memkern.ansatz.Exponential`,
        :class:`~memkern.ansatz.Embedding` and :class:`~memkern.ansatz.Pade`.
    seed : int
        For random starts.
    executor : concurrent.futures.Executor, optional
        Runs independent starts side by side. The result is the same as without.
    progress : bool, optional
        Whether to show a bar. By default a long fit shows one on a terminal.
    quiet : bool
        Give no warnings. What they would say stays in the fit's ``cautions``.
    keep_all : bool
        Fit every sample. By default, a few that lie far from the curve of the others are set aside,
        and listed in the fit's ``excluded``.
    **options
        Any field of the ansatz object, such as ``structure="parity"``, ``order=4`` or
        ``ancilla=2``. ``"cp"`` and ``"markov"`` also take ``starts``. ``"pade"`` takes ``alpha``,
        ``beta`` and the others that :ref:`method` lists.

    Warns
    -----
    UndeterminedWarning
        If the initial states or the measured components leave part of the model undetermined.
    FitWarning
        If the optimiser did not converge, samples were set aside, the model does not fit, the
        values or frequencies are implausible, or data that begin late lead back to no state.

    Examples
    --------
    >>> from memkern.problems import JaynesCummings
    >>> result = fit(JaynesCummings().trajectories(noise=0.01))
    >>> result.settings["structure"], result.check.fits
    ('phase-covariant', True)
    """
    if isinstance(data, Runs):
        return fit_runs(data, ansatz, options, as_count(seed, "seed", 0), executor, progress, quiet)
    _check(data)
    learners, seed = learners_for(ansatz, options), as_count(seed, "seed", 0)
    if data.frame is not None:
        _check_framed(learners[0])
    # Physical constraints mean nothing without a calibration, and little without matrix entries.
    if (data.signal is not None or data.frame is not None) and ansatz == "auto":
        learners = learners[:1]

    def run(learners: list[Learner], data: Trajectories) -> Ranking:
        free = isinstance(learners[0], ExponentialLearner)  # has any offset and gain by itself
        observations = TrajectoryObservations(data, None if free else readout_of(data))
        return Search(observations, seed, executor, progress).run(learners)

    with one_thread():
        Search(TrajectoryObservations(data)).check_cost(learners[0], InputError)
        if keep_all or data.dimension > _MOST_SCREENED_LEVELS:
            return conclude(data, run(learners, data), quiet)
        pilot = partial(run, learners_for("exponential", {"structure": "general"}))
        ranking, bad = fit_screened(data, partial(run, learners), pilot)
        return conclude(without(data, bad), ranking, quiet, record(data, bad))


def _check_framed(learner: Learner) -> None:
    structure = str(getattr(learner.ansatz, "structure", None) or "general")
    exponential = isinstance(learner.ansatz, Exponential)
    if isinstance(learner.ansatz, Pade) or (exponential and structure != "general"):
        raise InputError(
            "These observables do not fix single matrix entries, which a Padé kernel, and "
            "exponentials with a symmetry, are fitted to. Leave out the ansatz and the structure."
        )


def _check(data: Trajectories) -> None:
    if not isinstance(data, Trajectories):
        raise InputError(
            f"data must be Trajectories or Runs, but is {type(data).__name__}. Make them with "
            "memkern.Trajectories(times, states) or memkern.load(file)."
        )
    if (length := int(data.measured.sum(axis=1).max())) < _LEAST_TIMES:
        raise InputError(
            f"Too few points: a fit needs some component at {_LEAST_TIMES} times or more, but the "
            f"best has {length}. Measure at more times."
        )
    if data.times[0] > _LATEST_START * (span := data.times[-1] - data.times[0]):
        raise InputError(
            f"The times begin at {data.times[0]:g} but span only {span:g}, like readings of a "
            "clock. The initial state applies at t = 0, so subtract the time of the preparation."
        )
