"""The lines that describe a result, for `info` and for the summary of a run."""

import textwrap
from collections.abc import Iterable

import numpy as np

from wsld_mpi.results.budget import budget_of
from wsld_mpi.results.passages import passages
from wsld_mpi.results.reader import Result, place_text
from wsld_mpi.results.records import Estimate
from wsld_mpi.units import duration_text, position_text

Line = tuple[str, str]
_LISTED_PROBES = 12


def print_lines(lines: Iterable[Line]) -> None:
    for label, text in lines:
        print(
            textwrap.fill(
                text,
                100 if label == "note" else 10_000,
                initial_indent=f"{label:<12}",
                subsequent_indent=" " * 12,
                break_long_words=False,
            )
        )


def grid_text(cells: Iterable[int]) -> str:
    return f"{' x '.join(map(str, cells))} cells"


def estimate_lines(estimate: Estimate | None) -> list[Line]:
    lines = [("estimate", estimate.summary), ("width", estimate.width.summary)] if estimate else []
    return [line for line in lines if line[1]]


def _budget_lines(result: Result) -> list[Line]:
    budget = budget_of(result)
    if budget is None:
        return []
    parts = {f"in through {end}": mass for end, mass in budget.entered.items()}
    parts |= budget.added | ({} if result.is_steady else {"change of mass": budget.gained})
    parts |= {} if budget.stored is None else {"stored in zones": budget.stored}
    rows = [f"{name:<20} {mass + 0.0:13.6e}" for name, mass in parts.items()]
    has_all_ends = len(budget.entered) == 2 * len(result.axes)
    if result.inside is not None:
        rest = "" if has_all_ends else ", with what left the box in the paper's form"
        rows.append(f"{'the outside took':<20} {budget.discrepancy:13.6e}{rest}")
    elif not has_all_ends:
        rest = "left through the ends of the paper's form, or was lost by it"
        rows.append(f"{'the rest':<20} {budget.discrepancy:13.6e}, which {rest}")
    else:
        share = 100 * budget.discrepancy / (budget.turnover or 1)
        rows.append(f"{'discrepancy':<20} {budget.discrepancy:13.6e} ({share:.1e}%)")
    rows[0] = result.labels.amount(rows[0], "added") + " (all are rates)" * result.is_steady
    return [("" if number else "budget", row) for number, row in enumerate(rows)]


def _probe_lines(result: Result) -> list[Line]:
    def when(t: float) -> str:
        return place_text(result, {"t": t}, digits=4)

    found, rows = [] if result.is_steady else passages(result), []
    for each in found[:_LISTED_PROBES]:
        row = "no change"
        if each.arrival is not None:
            kind = ("peak", "lowest")[each.is_fall] + " so far" * (not each.has_passed)
            value = result.labels.amount(position_text(each.peak, each.first, 4), "u")
            onset = "falls from" if each.is_fall else "first arrival at"
            row = f"{onset} {when(each.arrival)}; {kind} {value} at {when(each.peak_time)}"
        rows.append(f"{place_text(result, dict(zip(result.axes, each.at, strict=True)))}: {row}")
    rows += ["export --peaks lists the others"] * (len(found) > _LISTED_PROBES)
    return [("" if number else "arrivals", row) for number, row in enumerate(rows)]


def statistics(result: Result) -> list[Line]:
    found = result.diagnostics
    lines = [(label, str(choice)) for label, choice in result.choices.items()]
    if len(found["iterations"]) and result.is_steady:
        lines.append(("iterations", f"{found['iterations'][0]} in all"))
        lines.append(("solving", duration_text(found["seconds"][0])))
    elif len(found["iterations"]):
        iterations, seconds = found["iterations"], found["seconds"]
        total, median = duration_text(seconds.sum()), duration_text(float(np.median(seconds)))
        lines.append(
            ("iterations", f"{iterations.mean():.1f} on average, at most {iterations.max()}")
        )
        lines.append(("stepping", f"{total}, {median} a step"))
        if "substeps" in found:
            substeps = found["substeps"]
            lines.append(
                ("substeps", f"{substeps.sum()} in all, at most {substeps.max()} in a step")
            )
    for member in result.members if len(result.t) else ():
        lines += [("species", member.name)] * bool(member.name) + _of_snapshots(member)
    return lines


def _of_snapshots(result: Result) -> list[Line]:
    found, lines = result.diagnostics, []
    when = f"at {place_text(result, {'t': result.t[-1]})}"

    def amount(name: str, row: int = -1, style: str = ".6g") -> str:
        return result.labels.amount(format(found[name][row], style), name)

    first = f"{amount('mass', 0)} at first, "
    first, when = ("", "in the steady state") if result.is_steady else (first, when)
    lines.append(("mass", f"{first}{amount('mass')} {when}"))
    if "stored" in found:
        lines.append(("stored", f"{amount('stored')} more in the zones {when}"))
    lines += _budget_lines(result) + _probe_lines(result)
    if "max_error" in found:
        lines.append(("max error", f"{amount('max_error', -1, '.4e')} {when}"))
    if "time_error" in found:
        estimate = f"{amount('time_error', -1, '.2e')} {when}, estimated before extrapolation"
        lines.append(("time error", estimate))
    return lines
