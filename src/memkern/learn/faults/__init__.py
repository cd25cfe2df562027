"""What a laboratory does to its data, and how a fit tells that from memory.

Before a fit, `outliers` finds suspect samples, `screening` decides on them, and `excluded` records
them. After it, `explanations` fits models without memory that allow for errors of readout, for
`drift` and for bad samples. `verdict` compares each with the fit, which `reference` holds.
"""
