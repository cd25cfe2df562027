"""Fitting the trajectories of one symmetry sector by damped modes.

`signals` arranges the data, `modal` refines a set of modes, `seeds` proposes sets, `search` finds
the best of each size, and `realise` turns one into A and a kernel. Time runs from 0 to 1 here.
"""
