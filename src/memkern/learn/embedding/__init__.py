"""Fitting a Lindblad equation for the system and an ancilla, or for the system alone.

`starts` proposes starting points, and `learner` tries ancillas of rising size.
"""
