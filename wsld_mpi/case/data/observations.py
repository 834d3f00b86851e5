"""Measured values to fit a case to: curves, or samples."""

from dataclasses import dataclass, replace

import numpy as np

from wsld_mpi.case.setup import Setup
from wsld_mpi.errors import InputError
from wsld_mpi.grid import Array
from wsld_mpi.labels import Clock
from wsld_mpi.units import Ends, range_text

SAME_PLACE = 1e-6  # of the run or the domain: numbers saved with few digits


@dataclass(frozen=True)
class Observations:
    t: Array
    places: Array  # (rows, axes) of samples; curves have no axes
    u: Array  # (rows, curves), with NaN in the gaps
    is_limit: Array  # like u: the true value lies somewhere below it
    noise: Array | None = None  # like u: one standard deviation
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    clock: Clock | None = None

    def column(self, number: int) -> "Observations":
        """With no gaps, and in one order whatever that of the rows: oldest first."""
        order = np.lexsort([self.u[:, number], *self.places.T, self.t])
        return self._part(order[~np.isnan(self.u[order, number])], number)

    def checked(self, setup: Setup, window: Ends) -> "Observations":
        """The rows in that time that are not all gaps."""
        time, grid, slack = setup.time, setup.grid, setup.time.instant
        is_outside = (self.t < window[0] - slack) | (self.t > window[1] + slack)
        if len(self.t) and is_outside.all():
            times = range_text((self.t.min(), self.t.max()))
            raise InputError(f"its times reach from {times}, and none lies in the window")
        found = self._part(~is_outside & ~np.isnan(self.u).all(axis=1), slice(None))
        if not np.nan_to_num(found.u)[~found.is_limit].any():
            raise InputError(
                "holds no value other than 0" + " and limits" * int(found.is_limit.any())
            )
        if not np.isfinite(np.c_[found.t, found.places]).all() or np.isinf(found.u).any():
            raise InputError("holds a time, a place or a value that is not finite")
        t = np.full(found.t.shape, time.start) if time.is_steady else found.t  # any time will do
        t = _within(t, (time.start, time.end), "its times", "run", "Lengthen")
        for name, ends, x in zip(grid.names, grid.ranges, found.places.T, strict=False):
            x[:] = _within(x, ends, f"its values of {name}", "domain", "Widen")
        return replace(found, t=t)

    def _part(self, rows: Array, columns: int | slice) -> "Observations":
        return replace(
            self,
            t=self.t[rows],
            places=self.places[rows],
            u=self.u[rows, columns],
            is_limit=self.is_limit[rows, columns],
            noise=None if self.noise is None else self.noise[rows, columns],
        )


def _within(values: Array, ends: Ends, what: str, whole: str, cure: str) -> Array:
    slack = SAME_PLACE * (ends[1] - ends[0])
    if values.min() < ends[0] - slack or values.max() > ends[1] + slack:
        raise InputError(
            f"{what} reach from {range_text((values.min(), values.max()))}, but the {whole} goes "
            f"from {range_text(ends)}. {cure} the {whole}, or leave those rows out"
        )
    return values.clip(*ends)
