"""What `fit` prints and writes: its progress, its summary, the fitted case and the figure."""

import math
import textwrap
import time
from pathlib import Path

import numpy as np

from wsld_mpi.case.rewriting import rewritten
from wsld_mpi.cli import progress, report
from wsld_mpi.cli.outputs import save_figure, saving
from wsld_mpi.studies.fitting.study import Fitted, Fitting, Watcher
from wsld_mpi.units import duration_text, position_text

_STRONG = 0.9  # a correlation; errors that ignore it may make a band three times too wide
UNFINISHED = (
    "# The fit was interrupted: these are its best values so far. Fit this file to go on.\n"
)


class Writer(Watcher):
    """Saves each improvement, so that even a kill loses none."""

    def __init__(self, fitting: Fitting, outputs: list[Path], is_quiet: bool) -> None:
        self._fitting, self._outputs, self._is_quiet = fitting, outputs, is_quiet

    def improved(self, fitted: Fitted) -> None:
        self._save_cases(fitted, announces=False)
        if not self._is_quiet:
            size = self._fitting.misfit.size(fitted.readings)
            print(
                f"[{time.strftime('%H:%M:%S')}] solve {self._fitting.trials.solves}: residual "
                f"{100 * size:.3g}% at {self._values_text(fitted)}"
            )

    def conclude(self, fitted: Fitted, seconds: float) -> None:
        if not self._is_quiet:
            report.print_lines(self._summary(fitted, seconds))
        for warning in fitted.warnings:
            progress.Warnings(speaks=True).warn(warning)
        self._save_cases(fitted, announces=not self._is_quiet)
        for number, output in enumerate(self._outputs):
            self._draw(fitted, number, output.with_suffix(".png"))

    def _draw(self, fitted: Fitted, case: int, path: Path) -> None:
        from wsld_mpi.figures.fit import Compared, fit_figure  # slow, so after the cases are safe

        misfit, shown = self._fitting.misfit, []
        labels = self._fitting.labels(case).for_figures()
        for part, trace in misfit.parts(fitted.readings):
            series, u, model = part.series, part.u, trace.course
            quantity, kind, species = series.quantity
            if series.case != case or not part.is_used.any():
                continue
            if misfit.is_log and (part.baseline or u.max() <= 0):
                quantity, u, model = f"|{quantity} − background|", *map(part.excess, (u, model))
            seen, residuals = series.observed, -part.shares(trace.u)
            rows = [e[part.is_used] for e in (seen.t, seen.places, u, seen.is_limit, residuals)]
            course = [series.times, model] if series.is_curve else [rows[0], model[part.is_used]]
            heading = labels.of(species).heading(quantity, kind)
            shown.append(Compared(series.label, heading, *rows, *course))
        if shown:
            title = ("" if fitted.is_finished else "interrupted at ") + self._values_text(fitted)
            figure = fit_figure(
                shown, title=textwrap.fill(title, 70), log=misfit.is_log, labels=labels
            )
            save_figure(path, figure, announces=not self._is_quiet)

    def _save_cases(self, fitted: Fitted, announces: bool) -> None:
        for source, output in zip(self._fitting.cases_of(fitted), self._outputs, strict=True):
            text = rewritten(source, output.parent)
            if not fitted.is_finished:
                text += "\n" * (not text.endswith("\n")) + UNFINISHED
            with saving(output, announces) as partial:
                partial.write_text(text, encoding="utf-8", newline=source.line_end)

    def _values_text(self, fitted: Fitted) -> str:
        pairs = zip(self._fitting.unknowns.names, self._numbers(fitted), strict=True)
        return ", ".join(f"{name} = {number}" for name, number in pairs)

    def _numbers(self, fitted: Fitted) -> list[str]:
        """To six digits of their sizes, which are not yet known at the start."""
        return [
            f"{value:.15g}" if value == start else position_text(value, value - size)
            for value, size, start in zip(
                fitted.values, fitted.sizes, self._fitting.unknowns.start, strict=True
            )
        ]

    def _correlated(self, fitted: Fitted) -> str:
        if fitted.linear is None:
            return ""
        names, found = self._fitting.unknowns.names, fitted.linear.correlations
        pairs = np.argwhere(np.triu(np.abs(found) > _STRONG, 1))
        return "; ".join(f"{names[i]} and {names[j]}: {found[i, j]:+.3f}" for i, j in pairs)

    def _summary(self, fitted: Fitted, seconds: float) -> list[report.Line]:
        fitting, rows = self._fitting, []
        trials, misfit, width = (
            fitting.trials,
            fitting.misfit,
            max(map(len, fitting.unknowns.names)),
        )
        rounded = [f"{value:.15g}" for value in fitted.values]
        texts = rounded if fitted.is_finished else self._numbers(fitted)
        for number, name in enumerate(fitting.unknowns.names):
            row = f"{name:<{width}} = {texts[number]:<12}"
            if fitted.errors is not None:
                row += f" +/- {fitted.errors[number]:<8.2g}"
            if fitted.grid_shifts is not None:
                row += f" (on a grid twice as fine: {fitted.grid_shifts[number]:+.1g})"
            if fitted.width_shifts is not None:
                row += f" (on a wider domain: {fitted.width_shifts[number]:+.1g})"
            rows.append(row.rstrip())
        status = "finished" if fitted.is_finished else "interrupted"
        notes = ["+/- is one standard error"] * fitted.is_finished + [*fitting.notes]
        if misfit.limits:
            notes.append(f"{misfit.limits} observation(s) lie below a limit of detection")
        if misfit.has_noise:
            ratio = math.sqrt(misfit.cost(fitted.readings) / (misfit.count - misfit.limits))
            notes.append(f"the residuals are {ratio:.2g} times the noise that was given")
        if failures := trials.failures:
            notes.append(f"{len(failures)} trial(s) failed, the last with: {failures[-1]}")
        errors = [] if fitted.curve_error is None else [fitted.curve_error]
        has_samples = not all(part.series.is_curve for part, _ in misfit.parts(fitted.readings))
        peak, what = (
            ("a peak", "what was fitted") if has_samples else ("each curve's peak", "the curves")
        )
        measure = "of the values" if misfit.is_log else f"of {peak}"
        residual = f"{100 * misfit.size(fitted.readings):.3g}% {measure}"
        return [
            ("status", f"{status} after {trials.solves} solves in {duration_text(seconds)}"),
            *(("" if number else "values", row) for number, row in enumerate(rows)),
            *([("correlated", pairs)] if (pairs := self._correlated(fitted)) else []),
            ("residual", f"{residual}, as the root mean square of {misfit.count} observations"),
            *(("estimate", f"an error of about {e:.1e} of a peak in {what}") for e in errors),
            *(("note", note) for note in notes),
        ]
