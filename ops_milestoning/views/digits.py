"""Numbers with as many digits as their errors bear out."""

import math
from collections.abc import Sequence


def _spelt(value: float, place: int) -> str:
    """Rounded to the digit for ``10 ** place``, but to no fewer than two."""
    if value == 0:
        return "0"
    place = min(place, math.floor(math.log10(abs(value))) - 1)
    value = round(value, -place)
    size = math.floor(math.log10(abs(value)))
    if -4 < size < 6:
        return f"{value:,.{max(-place, 0)}f}"
    return f"{value / 10.0**size:.{size - place}f}e{size}"


def figure(value: float | None, digits: int = 3) -> str:
    if value is None or not math.isfinite(value):
        return "-"
    if value == int(value) and abs(value) < 10**digits:
        return f"{int(value):,}"
    return _spelt(value, math.floor(math.log10(abs(value))) - digits + 1)


def rounded(value: float, interval: Sequence[float] | None) -> list[str]:
    """The value and the ends of its 95 % interval, to the first digit of its standard error."""
    if interval is None or not interval[0] < interval[1]:
        return [figure(number, 4) for number in (value, *(interval or ()))]
    place = math.floor(math.log10((interval[1] - interval[0]) / 4))
    place = max(place, math.floor(math.log10(max(map(abs, interval)))) - 8)
    return [_spelt(number, place) for number in (value, *interval)]


def ranged(value: float | None, interval: Sequence[float] | None) -> str:
    """As in ``1.02 (0.93 to 1.12)``."""
    if value is None:
        return "-"
    own, *ends = rounded(value, interval)
    return own + (f" ({ends[0]} to {ends[1]})" if len(set(ends)) > 1 else "")


def with_interval(value: float | None, interval: Sequence[float] | None, unit: str | None) -> str:
    if value is None:
        return "not determined"
    own, *ends = rounded(value, interval)
    span = f"95 % interval {ends[0]} to {ends[1]}" if ends else "no interval"
    return f"{own}{' ' + unit if unit else ''}   ({span})"
