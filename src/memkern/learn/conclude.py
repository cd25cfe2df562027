"""The last step of every fit: from the ranking to a :class:`Fit`, its scope and its warnings."""

from functools import partial

import numpy as np

from memkern.data.trajectories import Trajectories
from memkern.errors import FitError, FitWarning, warn
from memkern.learn import diagnostics
from memkern.learn.cautions import Caution, Code
from memkern.learn.faults.excluded import Excluded, excluded_text
from memkern.learn.ranking import Ranking
from memkern.learn.result import Fit
from memkern.learn.spread import spread_of
from memkern.quantum import from_coordinates


def conclude(
    data: Trajectories, ranking: Ranking, quiet: bool = False, excluded: tuple[Excluded, ...] = ()
) -> Fit:
    """Build the :class:`Fit`, and give its warnings unless `quiet`."""
    winner = ranking.winner
    fit = Fit(
        winner.model,
        data,
        from_coordinates(winner.point.initial),
        winner.status,
        winner.family,
        winner.point.parameters,
        winner.freedom,
        ranking.candidates,
        ranking.reason,
        winner.settings,
        ranking,
        excluded=excluded,
    )
    if not np.isfinite(fit.residuals[data.measured]).all():
        raise FitError("The fitted model overflows on the data's times. Try another ansatz.")
    fit.model.scope = diagnostics.scope_of(winner, data, fit.residuals, fit.check)
    fit.model._find_uncertainty = partial(spread_of, ranking)
    cautions = list(winner.cautions)
    if excluded:
        cautions.insert(0, Caution(Code.EXCLUDED, excluded_text(data, excluded), FitWarning))
    if not winner.status.converged:
        text = f"The optimiser did not converge. {winner.status.message}"
        cautions.append(Caution(Code.NOT_CONVERGED, text, FitWarning))
    cautions += diagnostics.cautions_on(winner, data, fit.residuals, fit.check)
    fit._cautions.extend(cautions)
    for caution in cautions:
        if caution.category is not None and not quiet:
            warn(caution.text, caution.category)
    return fit
