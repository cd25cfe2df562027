"""Kernels that come from Gaussian baths.

`model` holds a bath and the model made of them, `hierarchy` turns those into one linear system, and
`family` lays out the parameters of a fit.
"""
