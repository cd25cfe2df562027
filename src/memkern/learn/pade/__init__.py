"""Fitting rational kernels.

`learner` checks the options and finishes the winner, and `orders` tries degrees and structures.
Each candidate minimises the paper's `loss`, from `seeds` that are computed from the data.
`smoothing` chooses the weight of the penalty, and `project` finds the rational kernel nearest to
a given one.
"""
