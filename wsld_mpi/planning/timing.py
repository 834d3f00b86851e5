"""Decide which steps are damped and cut, for all species at once. Collective."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache, partial

import numpy as np

from wsld_mpi.case.fields import UNROUND
from wsld_mpi.case.setup import AUTO_DAMPED_STEPS, Span
from wsld_mpi.errors import InputError
from wsld_mpi.model.model import Model
from wsld_mpi.parallel.faults import on_root
from wsld_mpi.planning import visibility
from wsld_mpi.planning.jumps import jump_times
from wsld_mpi.planning.network import Models, at_the_start
from wsld_mpi.planning.ringing import Ringing
from wsld_mpi.planning.sizing import solver_settings
from wsld_mpi.results.records import Choice
from wsld_mpi.stepping.timeline import Timeline

_FEWEST_CELLS_TO_HALVE = 8  # half of it is the fewest that the flux form takes
_STEPS_PER_JUMP = 8  # of a source; with more jumps, damping them would cost the run its order
_MOST_TRIED_JUMPS = 3


def choose_damping(
    models: Models, earlier: Choice | None, on_grid: Callable[[list[int]], Models]
) -> tuple[Choice | None, list[float]]:
    """The choice to damp the start; and that time and the sources' jumps, if they would ring."""
    setup = next(iter(models.values())).setup
    time, first, is_direct = setup.time, _first_piece(models), solver_settings(setup).is_direct
    rates, fastest = at_the_start(models, first)

    @cache
    def ringing(name: str) -> Ringing:
        return Ringing(models[name], is_direct, rates.get(name, 0.0))

    @cache
    def halved() -> tuple[Models, Mapping[str, np.ndarray]] | None:
        with suppress(InputError):
            if min(setup.grid.cells) >= _FEWEST_CELLS_TO_HALVE:
                found = on_grid([-(-n // 2) for n in setup.grid.cells])
                return found, at_the_start(found, first)[0]
        return None

    def coarser(name: str) -> Ringing | None:
        found = halved()
        return found and Ringing(found[0][name], is_direct, found[1].get(name, 0.0))

    choice, starts = earlier, (ringing(n).follows_start(first, partial(coarser, n)) for n in models)
    if not choice and time.damped_steps is None and (time.tau * fastest > 1 or any(starts)):
        choice = Choice(f"{AUTO_DAMPED_STEPS} steps", "the start would ring")
    times = [time.start] * (choice is not None or time.damped_steps is not None)
    for name, model in models.items():
        jumps = model.switches[model.setup.problem.source].jumps
        jumps = jumps[(jumps > time.start + time.instant) & (jumps < time.end - time.instant)]
        if time.damped_steps != 0 and 0 < len(jumps) <= max(2, time.steps / _STEPS_PER_JUMP):
            tried = jumps[:: len(jumps) // _MOST_TRIED_JUMPS + 1].tolist()
            times += jumps.tolist() * any(map(ringing(name).follows_jump, tried))
    return choice, times


def make_timeline(models: Models, damped_times: list[float]) -> Timeline:
    setups, rough_times = [model.setup for model in models.values()], list(damped_times)
    switches = {f: own for model in models.values() for f, own in model.switches.items()}
    time, longest_substep = setups[0].time, math.inf
    for model in models.values():
        rough_times += on_root(model.layouts.comm, partial(jump_times, model.setup, switches))
        for steps in filter(None, steps_to_see(model).values()) if time.tolerance else ():
            longest_substep = min(longest_substep, time.duration / steps)
    damped_steps = AUTO_DAMPED_STEPS if time.damped_steps is None else time.damped_steps
    has_fast_zones = time.alpha == 1 and any(model.has_fast_zones for model in models.values())
    return Timeline(setups, switches, rough_times, damped_steps, longest_substep, has_fast_zones)


def steps_to_see(model: Model) -> dict[str, int | None]:
    u = model.scales.level + UNROUND * model.scales.typical
    return on_root(
        model.layouts.comm, lambda: visibility.steps_to_see(model.setup, model.switches, u)
    )


def _first_piece(models: Models) -> Span:
    """The first step, up to the first switch of any input."""
    time = next(iter(models.values())).setup.time
    switches = [each for model in models.values() for each in model.switches.values()]
    firsts = (each.times[each.times > time.instant][:1] for each in switches)
    end = float(np.concatenate([[time.tau], *firsts]).min())
    return Span(0.0, end, end)
