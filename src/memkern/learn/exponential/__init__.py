"""Fitting a kernel of damped exponentials, by fitting the trajectories with damped modes.

A symmetry splits the coordinates of the state into sectors that evolve independently. Each sector
is fitted by itself, with time scaled to run from 0 to 1. Read the modules in this order:

- `signals` arranges the data of a sector.
- `modes` fits a given number of modes to them, by variable projection.
- `starts` proposes the modes from which such a fit starts.
- `realise` turns fitted modes into the matrix A and the kernel.
- `selection` chooses the number of modes in each sector.
- `learner` does all that for each symmetry, and presents the results as trials.
"""
