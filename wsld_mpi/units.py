"""Sizes, durations and positions for people to read."""

import math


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


def position_text(value: float, origin: float) -> str:
    """A time or a coordinate, with six digits of its distance from where its axis begins.

    On a Unix clock or a map, six digits of the number itself would tell none apart.
    """
    ratio = abs(value / (value - origin)) if value != origin else math.inf
    extra = math.floor(math.log10(min(ratio, 1e9)) + 0.5) if ratio > 1 else 0
    return f"{value:.{6 + extra}g}"
