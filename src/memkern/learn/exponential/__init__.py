"""Fitting a kernel of damped exponentials, by fitting the trajectories with damped modes.

Each symmetry sector is fitted by itself, with time running from 0 to 1. `signals` arranges its
data, `seeds` proposes sets of modes, `modal` refines one, and `sizes` finds the best of each size.
`realise` turns modes into A and a kernel, `choice` joins the sectors, `positivity` nudges the
winner towards physics, and `learner` presents the results as trials.
"""
