"""The scales against which every learner judges a residual or a score.

Residuals are counted in the coordinates of a state, which are at most 1.
"""

SMALL = 1e-4
"""A residual below this is small. It would take 50 million shots, so such data are simulated.

They need no help from priors, and what a model leaves over in them is its own truncation error.
"""

EXACT = 1e-9
"""The residual that round-off leaves in a fit to exact data. A larger model cannot better it."""

ROUND_OFF = 1e-13
"""The relative error of a sum of many terms in double precision: some hundreds of last digits."""

ROUGH = 1e-2
"""The relative fall in cost at which a descent stops, if it need only rank a start."""

STRONG = 6.0
"""A lead in the criterion that is strong evidence: odds of 20 to 1 (Kass and Raftery)."""
