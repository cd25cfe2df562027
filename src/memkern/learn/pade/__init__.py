"""Fitting rational kernels."""
