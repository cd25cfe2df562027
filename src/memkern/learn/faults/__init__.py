"""What a laboratory does to its data, and how a fit tells that from memory.

Before a fit, `jumps` finds suspect samples, `screening` decides on them, and `excluded` records
them. After it, `explanations` fits models without memory to which `drift` and other faults are
allowed, and `verdict` says whether any of them suffices.
"""
