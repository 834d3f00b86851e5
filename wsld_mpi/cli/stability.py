"""`stability`: the verdict on a set of shifts, for one α or a range."""

import argparse
import itertools
import re

import numpy as np

from wsld_mpi.cli.outputs import PICTURES, choose_output, save_figure
from wsld_mpi.errors import InputError
from wsld_mpi.operators.dispersion import MOST_TEMPERING, Dispersion
from wsld_mpi.operators.shifts import DEFAULT_SHIFTS, Shifts, resolve_shifts, working_shifts
from wsld_mpi.operators.stability import unstable_angle

_ALPHA_STEP = 0.0025
_LOWEST_ALPHA = 1.0001


def main(options: argparse.Namespace) -> int:
    output = options.output and choose_output(options.output, "", PICTURES, options.force)
    lowest, highest = _read_range(options.alpha)
    rate = options.tempering
    if not 0 <= rate <= MOST_TEMPERING:
        raise InputError(
            f"--tempering: expected the rate times the cell width, 0 to {MOST_TEMPERING}, "
            f"not {rate:g}"
        )
    values = None if options.shifts is None else _read_shifts(options.shifts)
    if values is not None and set(values) == {0}:  # a run refuses it unseen; here it can be drawn
        shifts = Shifts(1 if options.order == 1 else 2, (0,))
    else:
        shifts = resolve_shifts(options.order, values)
    grid = np.arange(1, 2, _ALPHA_STEP).round(4)
    alphas = np.unique([lowest, *grid[(grid > lowest) & (grid < highest)], highest])
    verdicts = [
        (_verdict(shifts, Dispersion(alpha, (rate, rate))), alpha) for alpha in alphas.tolist()
    ]
    print(f"{shifts}, tempering × cell width = {rate:g}" if rate else shifts)
    for verdict, group in itertools.groupby(verdicts, key=lambda pair: pair[0]):
        first, *rest = (alpha for _, alpha in group)
        print(f"{verdict} for alpha = {first:g}" + (f" to {rest[-1]:g}" if rest else ""))
    if any(verdict != "stable" for verdict, _ in verdicts):
        is_cured = rate and all(_verdict(shifts, Dispersion(a)) == "stable" for _, a in verdicts)
        print(
            "A run needs a symbol whose real part is nowhere positive.",
            "Take more cells." if is_cured else working_shifts(shifts.order),
        )
    print(f"This check is numerical: it samples the symbol at {len(alphas)} value(s) of alpha.")
    if output:
        from wsld_mpi.figures.analysis import generating_functions

        save_figure(output, generating_functions([shifts], lowest, highest, rate))
    return 0


def _verdict(shifts: Shifts, dispersion: Dispersion) -> str:
    try:
        return "stable" if unstable_angle(shifts, dispersion) is None else "unstable"
    except InputError:
        return "degenerate"


def _read_shifts(text: str) -> list[int]:
    words = re.sub(r"[][(),]", " ", text.replace("−", "-")).split()
    if not words or not all(re.fullmatch(r"[-+]?[0-9]{1,9}", word) for word in words):
        example = ",".join(map(str, DEFAULT_SHIFTS[3]))
        raise InputError(f"--shifts {text}: expected whole numbers, as in {example}")
    return list(map(int, words))


def _read_range(words: list[str] | None) -> tuple[float, float]:
    try:
        ends = [float(word) for word in " ".join(words or ["1 2"]).replace(":", " ").split()]
    except ValueError:
        ends = []
    if len(ends) not in (1, 2) or not (1 <= ends[0] <= ends[-1] <= 2 and ends[-1] > 1):
        raise InputError(
            "--alpha: expected a value above 1 and at most 2, or a range such as 1.2 1.8"
        )
    return (ends[0] if ends[0] > 1 else min(_LOWEST_ALPHA, ends[-1])), ends[-1]
