"""From the long table to runs."""

import numpy as np

from memkern.data.runs import BASES, Runs
from memkern.errors import InputError
from memkern.io.coordinates import check_agreement
from memkern.io.options import Account, Options, listing
from memkern.io.pooling import standard_errors
from memkern.io.preparations import find_state
from memkern.io.quantities import SCALES, Quantity
from memkern.io.repeats import codes, first_rows, rows_by_code
from memkern.io.samples import Curve, Samples
from memkern.io.trajectories import given_states

_ROUNDING = 5e-5  # of a probability that was written with four decimals


class LoadedRuns(Runs):
    """Runs that :func:`memkern.load` read from files.

    Attributes
    ----------
    account : str
        How each file and column was read, and what was assumed.
    """

    account: str = ""


def _along(quantity: Quantity) -> tuple[int, int, int]:
    """The axis of a quantity, and its entry in `SCALES`."""
    pauli = quantity.in_basis("Z")
    if pauli.pauli not in ("X", "Y", "Z"):
        raise InputError(
            "Runs hold one qubit's X, Y or Z, as values, probabilities or counts, and "
            f"no {quantity.describe()}. Convert that column, or name it 'ignore'."
        )
    return BASES.index(pauli.pauli), *SCALES[pauli.kind]


def _named_state(curve: Curve) -> np.ndarray:
    if curve.initial is not None:
        return curve.initial
    if (state := find_state(curve.state or "", 2)) is None:
        cause = (
            f"{curve.state!r} names no state" if curve.state else "nothing names the initial state"
        )
        raise InputError(
            f"{curve.part.source}: {cause}. Put 0, 1, +, -, +i or -i in a column called state, or "
            "give initial='+' (--initial +)."
        )
    return state


def make_runs(samples: Samples, options: Options, account: Account) -> list[Runs]:
    """The runs of each curve in a long table. Of two quantities for one basis, the first counts."""
    scales = np.array([_along(quantity) for quantity in samples.quantities])
    axis, slope, offset = scales[samples.quantity].T
    values = slope * samples.value + offset
    errors = standard_errors(samples, account)
    # Shots and a value that is a whole count of them have the likelihood of counts.
    plus = samples.shots * (1 + values) / 2
    nearest = plus.round()
    whole = np.abs(plus - nearest) <= _ROUNDING * samples.shots
    whole &= (np.abs(values) <= 1) & (samples.shots % 1 == 0) & ~(samples.error > 0)
    counts = np.where(whole, [nearest, samples.shots - nearest], np.nan).T
    heads = {curve.key: curve for curve in samples.curves}
    given = given_states(list(heads.values()), 2, options)
    states = dict(
        zip(heads, map(_named_state, heads.values()) if given is None else given, strict=True)
    )
    sets = []
    for curve, rows in zip(samples.curves, rows_by_code(samples.curve), strict=True):
        assert curve.sequences is not None
        run = codes(samples.setting[rows], axis[rows])
        first = rows[first_rows(run)]
        # Of two probabilities that should add up to 1, each is off by this much.
        residuals = (values[rows] - values[first[run]]) / 4
        check_agreement([listing(curve.quantities)], residuals[:, None], curve.part.source, account)
        first.sort()
        runs = Runs(
            curve.sequences[samples.setting[first]],
            states[curve.key],
            [BASES[index] for index in axis[first]],
            values=values[first],
            sigma=None if errors is None else np.abs(slope[first]) * errors[first],
            time_unit=curve.unit,
        )
        runs.curves = (curve.readout,) * len(runs)
        if whole[first].any():
            runs = runs.with_counts(counts[first])
            account.say("Whole counts are fitted by their own likelihood.")
        sets.append(runs.in_unit(options.time_unit or runs.time_unit))
    return sets
