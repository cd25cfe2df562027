"""The entrance to learning. A fit goes data → observations → trials → ranking → result."""

from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

from memkern._checks import as_count
from memkern._parallel import one_thread
from memkern.ansatz import Exponential, Pade
from memkern.data.runs import Runs
from memkern.data.trajectories import Trajectories
from memkern.errors import InputError
from memkern.learn.conclude import conclude
from memkern.learn.contest import Contest
from memkern.learn.faults.excluded import record, without
from memkern.learn.faults.screening import fit_screened
from memkern.learn.observations import TrajectoryObservations
from memkern.learn.registry import learners_for
from memkern.learn.result import Fit
from memkern.learn.runs.observations import RunObservations
from memkern.learn.search import Learner

_LEAST_TIMES = 6  # a damped oscillation about an offset has five parameters
_LEAST_SETTINGS = 12  # of runs; the plainest model has four parameters, and the apparatus as many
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
        Lindblad equation, to see whether memory is needed. ``"spectrum"``: a qubit with relaxation,
        a detuning and frequency noise. ``"pade"``: rational functions of the lag. The default,
        ``"auto"``, lets all but the last compete, by the Bayesian information criterion and their
        prior odds. The objects are :class:`~memkern.ansatz.Baths`,
        :class:`~memkern.ansatz.Exponential`, :class:`~memkern.ansatz.Embedding`,
        :class:`~memkern.ansatz.Spectrum` and :class:`~memkern.ansatz.Pade`.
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
    seed = as_count(seed, "seed", 0)
    if isinstance(data, Runs):
        _check_runs(data)
        observations = RunObservations(data)
        contest = Contest(learners_for(ansatz, options, pulses=True), seed, executor, progress)
        with one_thread():
            return conclude(observations.runs, contest.hold(observations), quiet)

    _check_trajectories(data)
    # A contest runs each learner, which is one way to fit, and ranks the models that they find.
    contest = Contest(_learners(data, ansatz, options), seed, executor, progress)
    with one_thread():
        contest.check_cost(TrajectoryObservations(data), InputError)
        if keep_all or data.dimension > _MOST_SCREENED_LEVELS:
            return conclude(data, contest(data), quiet)
        # Bad samples are judged against a pilot fit, by exponentials that follow any smooth curve.
        pilot = replace(contest, learners=learners_for("exponential", {"structure": "general"}))
        ranking, bad = fit_screened(data, contest, pilot)
        return conclude(without(data, bad), ranking, quiet, record(data, bad))


def _learners(data: Trajectories, ansatz: object, options: dict[str, object]) -> list[Learner]:
    """The learners that `ansatz` and `options` ask for, less those that the `data` do not suit.

    A learner is one way to fit, such as by exponentials or by baths. Data have a `frame` if they
    measure mixtures of the entries of ρ, and a `signal` if they are uncalibrated.
    """
    learners = learners_for(ansatz, options)
    if data.frame is not None:
        _check_framed(learners[0])
    # Physical constraints mean nothing without a calibration, and little without matrix entries.
    if (data.signal is not None or data.frame is not None) and ansatz == "auto":
        return learners[:1]  # the unconstrained exponentials
    return learners


def _check_framed(learner: Learner) -> None:
    """Refuse a `learner` that needs matrix entries, for data that measure mixtures of them.

    A learner is one way to fit. A Padé kernel, or a symmetry, constrains single entries.
    """
    ansatz = learner.ansatz
    symmetric = isinstance(ansatz, Exponential) and str(ansatz.structure or "general") != "general"
    if isinstance(ansatz, Pade) or symmetric:
        raise InputError(
            "These observables do not determine single matrix entries, which a Padé kernel, and "
            "exponentials with a symmetry, are fitted to. Leave out the ansatz and the structure."
        )


def _check_trajectories(data: Trajectories) -> None:
    """Refuse anything but trajectories that have enough times, counted from the preparation."""
    if not isinstance(data, Trajectories):
        raise InputError(
            f"data must be Trajectories or Runs, but is {type(data).__name__}. Make them with "
            "memkern.Trajectories(times, states) or memkern.load(file)."
        )
    longest_series = data.measured.sum(axis=1).max()
    if longest_series < _LEAST_TIMES:
        raise InputError(
            f"Too few points: a fit needs some component at {_LEAST_TIMES} times or more, but the "
            f"best has {longest_series}. Measure at more times."
        )
    first_time = data.times[0]
    span = data.times[-1] - first_time
    if first_time > _LATEST_START * span:
        raise InputError(
            f"The times begin at {first_time:g} but span only {span:g}, like readings of a "
            "clock. The initial state applies at t = 0, so subtract the time of the preparation."
        )


def _check_runs(runs: Runs) -> None:
    """Refuse runs that have no results, too few different settings, or no duration.

    A run is one measurement: a preparation, a sequence of waits and pulses, and a measured axis.
    Runs that agree in all three are the same setting.
    """
    if runs.values is None:
        raise InputError("These runs are a plan, with no results to fit. Give values or counts.")
    _, preparation_numbers = runs.preparations()
    settings = set(zip(runs.steps, preparation_numbers, runs.basis, strict=True))
    if len(settings) < _LEAST_SETTINGS:
        raise InputError(
            f"Too few runs: a fit needs {_LEAST_SETTINGS} different settings or more, but there "
            f"are {len(settings)}. Measure each sequence at several lengths."
        )
    if not runs.durations.any():
        raise InputError("No sequence takes any time, so there are no dynamics to fit. Add waits.")
