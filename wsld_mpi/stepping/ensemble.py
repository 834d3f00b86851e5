"""A step of all species. Each goes alone, unless it reacts with others. All is collective."""

from collections.abc import Mapping

from wsld_mpi.case.setup import Span
from wsld_mpi.model.model import Model
from wsld_mpi.model.state import States
from wsld_mpi.parallel.faults import Faults
from wsld_mpi.stepping.coupling import Coupled
from wsld_mpi.stepping.network import NetworkStepper
from wsld_mpi.stepping.stepper import CALM, Method
from wsld_mpi.stepping.timeline import Damping


class Ensemble:
    def __init__(
        self, models: Mapping[str, Model], methods: Mapping[str, Method], faults: Faults, parts: int
    ) -> None:
        """It will take `parts` steps for each of the case's."""
        self.parts = parts
        self.members = {n: methods[n].stepper(models[n], methods[n], faults, parts) for n in models}
        self._coupled = {
            name: each
            for name, each in self.members.items()
            if models[name].network and isinstance(each, Coupled)
        }
        if self._coupled:
            self._network = NetworkStepper(
                {n: models[n] for n in self._coupled}, self._coupled, faults
            )

    def begin(self, states: States, piece: Span) -> States:
        return {name: each.begin(states[name], piece) for name, each in self.members.items()}

    def advance(self, states: States, span: Span, damping: Damping) -> States:
        if damping is Damping.NONE:
            states = {name: state.without(CALM) for name, state in states.items()}
        coupled = self._network.advance(states, span, damping) if self._coupled else {}
        return {
            name: coupled[name] if name in coupled else each.advance(states[name], span, damping)
            for name, each in self.members.items()
        }
