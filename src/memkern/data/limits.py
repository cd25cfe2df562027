"""How much the readers accept, and how much a fit may cost. Both are checked beforehand."""

from memkern.errors import InputError

TEXT_BYTES = 64 << 20
ARRAY_BYTES = 512 << 20
LINES = 1_000_000
VARIABLES = 100_000
COLUMNS = 1_000
LEVELS = 16
LEAST_TIMES = 3  # with fewer, no rate can be told from an offset
TRAJECTORIES = 10_000
VALUES = 20_000_000
FIT_BYTES = 3 << 30  # of any one step, so that a fit runs within 4 GB
FIT_SECONDS = 1800


def check_size(trajectories: int, times: int, levels: int, source: str = "The data") -> None:
    """Refuse data past the limits, before room is made for them."""
    for count, limit, what in (
        (levels, LEVELS, "levels"),
        (trajectories, TRAJECTORIES, "trajectories"),
        (trajectories * times * levels**2, VALUES, "values (trajectories × times × levels²)"),
    ):
        if count > limit:
            raise InputError(
                f"{source}: {count:,} {what} are more than the limit of {limit:,}. Check that the "
                "layout is the one intended, or keep a part of the data."
            )
