"""Fitting rational kernels.

`learner` checks the options and finishes the winner, and `orders` tries orders and structures.
For each, `starts` descends from the points that `seeds` and `project` propose, in the `coordinates`
that converge fastest, on the paper's `loss`. `smoothing` chooses the weight of its penalty.
"""
