"""Fitting Gaussian baths.

`starts` proposes a first bath and ways to enlarge one, `fitting` descends from a proposal and
deepens its hierarchy, `learner` decides how far to go, and `findings` reads off the physics.
"""
