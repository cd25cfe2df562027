"""A qubit whose frequency is noisy, with any spectrum: 1/f, lines and two-level fluctuators.

`model` holds the model and its closed forms, `kernel` derives its memory kernel, `sampling` follows
it through any pulse sequence, and `family` gives it parameters to fit.
"""
