"""A fitted number with its standard error."""

from dataclasses import dataclass

from memkern._markup import with_error


@dataclass(frozen=True)
class FittedError:
    """A fitted number, such as an error of the apparatus or a coherence time.

    Attributes
    ----------
    value : float
        The estimate.
    error : float
        Its standard error.
    determined : bool
        False if the data hardly bear on it. Both numbers then reflect the prior or the form of the
        model, and may be infinite.
    """

    value: float
    error: float
    determined: bool

    def text(self, percent: bool = False) -> str:
        """The estimate with its standard error, to the first two digits of that error."""
        scale = 100 if percent else 1
        return with_error(scale * self.value, scale * self.error) + ("%" if percent else "")
