"""A run whose one step leads to the steady state. All is collective."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

from wsld_mpi.case.setup import Span
from wsld_mpi.grid import magnitude
from wsld_mpi.linalg.krylov import Effort
from wsld_mpi.model.model import Model
from wsld_mpi.model.state import Position, States
from wsld_mpi.parallel.faults import Faults
from wsld_mpi.stepping.control import Attempt, Control, Verdict
from wsld_mpi.stepping.steady.search import Search
from wsld_mpi.stepping.steady.species import SteadySpecies
from wsld_mpi.stepping.stepper import Method

_HARMLESS_FLOOR = 1e-6  # a steady solve on a fine grid meets round-off long before any step does


class Steady(Control):
    """Its step has the length 1, so the budget's masses are rates.

    Each attempt is a move of the search, and only the last is accepted.
    """

    def __init__(
        self, models: Mapping[str, Model], methods: Mapping[str, Method], faults: Faults
    ) -> None:
        super().__init__(models, methods, faults)
        self._faults, self._searches = faults, list[Search]()
        self._moves: Iterator[States | None] | None = None

    def close(self) -> None:
        while self._searches:
            self._searches.pop().close()
        super().close()

    def attempt(self, states: States) -> Attempt:
        self._moves = self._moves or self._search(states)
        found, time = next(self._moves), self._time
        warnings = tuple(each.warning for each in self._searches if each.warning)
        span = Span(time.start, time.end, time.duration)
        return Attempt(found or states, span, False, warnings=warnings)

    def judge(self, attempt: Attempt, before: States, errors: Mapping[str, float]) -> Verdict:
        positions = {name: state.position for name, state in attempt.states.items()}
        return Position() not in positions.values(), positions

    def _search(self, states: States) -> Iterator[States | None]:
        models, found = self._models, {}
        species = {n: SteadySpecies(models[n], self.steppers(n)[0], self._faults) for n in models}
        self._faults.agree()
        coupled = [name for name in models if models[name].network]
        for names in filter(None, [coupled, *([name] for name in models if name not in coupled)]):
            own = {name: species[name] for name in names}
            self._searches.append(
                search := Search(own, [states[n].fields for n in own], self._faults)
            )
            yield from search.run()
            rates = search.reactions.rates([each["u"] for each in search.fields])
            for name, fields, rate in zip(names, search.fields, rates, strict=True):
                one, u = species[name], fields["u"]
                made = models[name].mass_of(one.inside * (rate - one.diagonal(0) * u))
                moved = one.transport(u, with_data=True).moved + one.source.moved
                moved = moved + models[name].ledger.adding("reaction", made)
                found[name] = replace(
                    states[name],
                    fields=fields,
                    position=Position(1),
                    bound=magnitude(u),
                    moved=moved,
                )
        iterations = sum(each.iterations for each in species.values())
        for name, one in species.items():
            floor = one.floor * (one.floor > _HARMLESS_FLOOR)
            self.steppers(name)[0].inverse.effort = Effort(iterations, floor)
        yield {name: found[name] for name in models}
