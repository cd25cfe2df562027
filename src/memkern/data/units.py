"""Units of time: their spellings, and readable forms of times and frequencies."""

import math
import re
import unicodedata

SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12, "fs": 1e-15}
_PREFIXES = {
    "milli": "m",
    "micro": "u",
    "mu": "u",
    "μ": "u",
    "nano": "n",
    "pico": "p",
    "femto": "f",
}
_SECOND = re.compile(rf"({'|'.join(_PREFIXES)}|[munpf])?(?:s|secs?|seconds?)")
HERTZ = {"Hz": 1.0, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9, "THz": 1e12}


def si_unit(text: str) -> str | None:
    """The key of `SECONDS` that `text` spells, if any.

    >>> si_unit("µs"), si_unit("Nanoseconds"), si_unit("1/J")
    ('us', 'ns', None)
    """
    squashed = re.sub(r"[\s\\${}.]", "", unicodedata.normalize("NFKC", text).casefold())
    found = _SECOND.fullmatch(squashed)
    return None if found is None else _PREFIXES.get(found[1], found[1] or "") + "s"


def clean_unit(unit: object) -> str:
    """A unit as text, without the control characters that a terminal would act on."""
    text = unit.decode(errors="replace") if isinstance(unit, bytes) else str(unit)
    return "".join(filter(str.isprintable, " ".join(text.split())))


def _largest_below(value: float, sizes: dict[str, float]) -> str:
    fitting = [name for name, size in sizes.items() if size <= abs(value)]
    return max(fitting, key=sizes.__getitem__) if fitting else min(sizes, key=sizes.__getitem__)


def display_unit(time: float, unit: str | None) -> tuple[float, str]:
    """A unit that suits times up to `time`, as its size in `unit` and its name.

    >>> display_unit(2e-4, "s")
    (1e-06, 'µs')
    """
    known = si_unit(unit or "")
    if known is None:
        return 1.0, unit or ""
    best = known if 0.1 <= time < 1e4 else _largest_below(time * SECONDS[known], SECONDS)
    return SECONDS[best] / SECONDS[known], best.replace("u", "µ")


def time_text(time: float, unit: str | None) -> str:
    """A time to three figures, with its unit."""
    if math.isinf(time):
        return "∞"
    size, name = display_unit(time, unit) if time else (1.0, (unit or "").replace("us", "µs"))
    return f"{float(f'{time / size:.3g}'):g} {name}".strip()


def display_frequency(cycles: float, unit: str | None) -> tuple[float, str]:
    """The multiple of the hertz that suits a frequency: its size in cycles per `unit`, and name.

    >>> display_frequency(0.25, "us")
    (0.001, 'kHz')
    """
    known = si_unit(unit or "")
    if known is None:
        return 1.0, ""
    name = _largest_below(cycles / SECONDS[known], HERTZ)
    return SECONDS[known] * HERTZ[name], name


def frequency_text(angular: float, unit: str | None, digits: int = 4) -> str:
    """The ordinary frequency ω/2π, in hertz if the unit of time is known.

    >>> frequency_text(2 * math.pi * 0.25, "us")
    '250 kHz'
    """
    cycles = angular / math.tau
    size, name = display_frequency(cycles, unit)
    return f"{cycles / size:.{digits}g} {name}".strip() if cycles else "0"


def inverse_unit(unit: str | None, power: int = 1) -> str:
    """The unit of a rate (`power` 1) or of a kernel (2), or nothing if `unit` is unknown."""
    if not unit:
        return ""
    name = "µs" if unit == "us" else unit if unit.isalnum() else f"({unit})"
    return f"1/{name}{'²' if power == 2 else ''}"
