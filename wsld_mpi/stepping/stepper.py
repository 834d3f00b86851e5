"""A whole step of the case's equation: transport, source, boundary values and reaction."""

import numpy as np

from wsld_mpi.case.fields import SampledField
from wsld_mpi.case.model import Setup
from wsld_mpi.discretization.boundary import Boundary
from wsld_mpi.grid import Array, magnitude
from wsld_mpi.parallel.faults import Faults
from wsld_mpi.parallel.layouts import Layouts
from wsld_mpi.stepping import schemes
from wsld_mpi.stepping.reaction import Reaction
from wsld_mpi.stepping.sweeps import Sweeps, is_unsplit


class Stepper:
    """Cuts each of the case's steps into `substeps`. Local failures wait in `faults`."""

    def __init__(
        self, setup: Setup, layouts: Layouts, boundary: Boundary, faults: Faults, substeps: int
    ) -> None:
        self._setup, self._layouts, self._boundary, self._faults = setup, layouts, boundary, faults
        self._substeps = substeps
        self._tau = setup.time.tau / substeps
        self.sweeps = Sweeps(setup, layouts, boundary, self._tau, faults)
        self._scheme = _choose_scheme(setup)(self.sweeps)
        self._reaction: Reaction | None = None
        self._source: SampledField | None = None
        self.gain = 0.0  # the most that sources and the reaction added to |u| in the last step
        problem = setup.problem
        with faults.deferred():
            if problem.reaction is not None:
                self._reaction = Reaction(
                    problem.reaction, problem.source, setup.grid, layouts.state
                )
            else:
                block = layouts.blocks[self._scheme.first_axis]
                self._source = SampledField(problem.source, setup.grid, block)
        faults.agree()

    def advance(self, u: Array, step: int, scale: float) -> Array:
        """From the case's step number `step` to the next. `scale` is a typical size of u."""
        self.gain = 0.0
        for substep in range(step * self._substeps, (step + 1) * self._substeps):
            t, damped = substep * self._tau, substep < self._setup.time.damped_steps
            self.sweeps.set_time(t + self._tau / 2)
            if self._reaction is None:
                u = self._transport(u, t, damped, None)
                continue
            forcing = np.zeros_like(u)
            with self._faults.deferred():
                lifted = self._boundary.lift(self._layouts.state, t + self._tau / 2)
                forcing = self._reaction.prepare(u, lifted, t, self._tau, scale)
            self.gain += self._tau * magnitude(forcing)
            u = self._react(self._reaction, u, t, scale)
            u = self._transport(u, t, damped, forcing)
            u = self._react(self._reaction, u, t + self._tau / 2, scale)
        return u

    def _react(self, reaction: Reaction, u: Array, t: float, scale: float) -> Array:
        with self._faults.deferred():
            if np.isfinite(magnitude(u)):  # otherwise the cause lies elsewhere
                u, growth = reaction.advance(u, t, self._tau / 2, scale)
                self.gain += growth
        return u

    def _transport(self, u: Array, t: float, damped: bool, forcing: Array | None) -> Array:
        """With boundary values, step w = u − lift, whose ends are zero under any splitting."""
        layouts, tau, has_lift = self._layouts, self._tau, self._setup.has_boundary_values
        if has_lift:
            before, after = (self._lift(layouts.last, time) for time in (t, t + tau))
            lift_forcing = self._transport_of_lift(t) - (after - before) / tau
            forcing = lift_forcing if forcing is None else forcing + lift_forcing
            u = u - before
        if forcing is not None:
            forcing = layouts.move(tau / 2 * forcing, layouts.last, self._scheme.first_axis)

        def add_source(values: Array, share: float) -> None:
            if forcing is not None:
                values += forcing
            with self._faults.deferred():
                if self._source is not None:
                    added = self._source.add_to(values, t + share * tau, tau / 2)
                    self.gain += added if damped else 2 * added

        u = (self._scheme.damped_step if damped else self._scheme.step)(u, add_source)
        return u + after if has_lift else u

    def _lift(self, axis: int, t: float) -> Array:
        block = self._layouts.blocks[axis]
        lifted = np.zeros(block.shape)
        with self._faults.deferred():
            lifted += self._boundary.lift(block, t)
        return lifted

    def _transport_of_lift(self, t: float) -> Array:
        """The discrete Σ L_axis of the lift and the end values, averaged over the step."""
        sweeps, layouts, times = self.sweeps, self._layouts, (t, t + self._tau)
        total = np.zeros(layouts.blocks[0].shape)
        for axis, block in enumerate(layouts.blocks):
            total = layouts.move(total, max(axis - 1, 0), axis)
            total += sweeps.times(axis, self._lift(axis, times[0]) + self._lift(axis, times[1]))
            operator = sweeps.products[axis].operator
            for end in self._boundary.open_ends[axis]:
                with self._faults.deferred():
                    first, second = (self._boundary.values(axis, end, block, s) for s in times)
                    total += sweeps.axes[axis].end_response(operator, end, first + second)
        return total / self._tau


def _choose_scheme(setup: Setup) -> type[schemes.Scheme]:
    if setup.grid.dimension == 1 or is_unsplit(setup):
        return schemes.CrankNicolson
    return schemes.Douglas if setup.scheme.splitting == "douglas" else schemes.Factored
