"""The curves into which runs can be grouped: the sweeps of a lab's named experiments."""

from dataclasses import dataclass


@dataclass(frozen=True)
class CurveLabel:
    """A set of runs that were recorded together, and so share their readout.

    A fit gives each curve its own contrast, offset and polarity where the data need them, and a
    Ramsey fringe its own phase.

    Attributes
    ----------
    name : str
        Where the runs came from, such as the name of a file.
    experiment : str
        ``"t1"``, ``"ramsey"``, ``"echo"``, ``"cpmg"``, ``"xy"``, ``"rabi"`` or ``"spin-lock"``. It
        is empty if the sequences were written out.
    raw_zero : float or None
        None if the values are calibrated expectation values. Otherwise they are a raw signal, such
        as a voltage, that was shifted and scaled to span about ±0.9, and this is the value that a
        signal of zero would have. An envelope in arbitrary units decays to it.
    """

    name: str
    experiment: str = ""
    raw_zero: float | None = None
