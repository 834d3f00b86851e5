"""Sizes, durations and positions for people to read."""

import math

Ends = tuple[float, float]


def size_text(count: float) -> str:
    units = ("bytes", "kB", "MB", "GB", "TB", "PB")
    rounded = float(f"{count:.3g}")
    power = min((len(f"{rounded:.0f}") - 1) // 3, len(units) - 1)
    return f"{rounded / 1000**power:g} {units[power]}"


def duration_text(seconds: float) -> str:
    if seconds < 0.9995:
        return f"{1000 * seconds:.3g} ms"
    if seconds < 120:
        return f"{seconds:.3g} s"
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{rest:02}"


def position_text(value: float, origin: float, digits: int = 6) -> str:
    """A time or a coordinate, with `digits` of its distance from another on its axis.

    On a Unix clock or a map, six digits of the number itself would tell none apart.
    """
    value, distance = float(value), float(value) - float(origin)
    ratio = abs(value / distance) if distance else math.inf
    if ratio > math.sqrt(10):
        in_full = len(f"{abs(value):.0f}")  # 1700000000 is easier to compare than 1.7e+09
        digits = min(15, max(in_full, digits + round(math.log10(min(ratio, 1e15)))))
    return f"{value:.{digits}g}"


def text_within(value: float, ends: Ends, digits: int = 6) -> str:
    """A position on the axis that has these ends, with `digits` of its length."""
    return position_text(value, max(ends, key=lambda end: abs(value - end)), digits)


def range_text(ends: Ends) -> str:
    return " to ".join(text_within(end, ends) for end in ends)


def text_outside(value: float, ends: Ends) -> str:
    """A position beyond these ends, which must not read like the nearer one."""
    return position_text(value, min(ends, key=lambda end: abs(value - end)))
