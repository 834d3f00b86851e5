"""What holds mass at a node: the capacity of u, and the zones that trade with it.

    R u_t + Σ β_j (m_j′ + k_j m_j) = L u + f,    m_j′ = r_j (u − m_j) − k_j m_j

A power is a continuum of such zones. So is Caputo's derivative, with zones that start at u.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from wsld_mpi.case.fields import Field
from wsld_mpi.case.setup import Setup, Time, Zone
from wsld_mpi.grid import Array, Block
from wsld_mpi.model.mass import MassRule
from wsld_mpi.model.outside import inside_of
from wsld_mpi.operators.continuum import Continuum, continuum

_ACCURACIES = 1e-8, 1e-4  # of a continuum: 50 zones reach the first, and 10 the second
_BELOW_THE_STEPS = 0.3  # times steps^−order: a tenth of the least error that steps leave
_SLOW_DECAY = 1e-6  # of a tempering; below it, a formula cancels and its limit errs by the square
_FASTEST_RATE = 8  # over τ: what is faster has died out after one step


@dataclass(frozen=True)
class Medium:
    """What planning must know of the capacity, over all nodes."""

    is_uniform: bool = True
    least: float = 1.0  # of what resists a sudden change of u
    in_a_step: tuple[float, float] = 1.0, 1.0  # the least and the most, with the zones that follow
    exchange_rate: float = 0.0  # the fastest at which u and a zone level out


@dataclass(frozen=True)
class Zones:
    """Those with one shape in space. Their field in a state has a first axis that counts them."""

    name: str
    shape: Array
    capacities: Array  # β_j / shape
    rates: Array
    decay: float
    initial: Array | None  # None: that of u


class Storage:
    """On a rank's nodes. All arrays broadcast over them."""

    def __init__(self, setup: Setup, block: Block) -> None:
        self._setup, self._block, time = setup, block, setup.time
        self.capacity, self.inside = self._sample(setup.problem.capacity), inside_of(setup, block)
        self.instant = self.capacity  # what resists a sudden change of u
        self.zones = [
            self._of(f"zone {number}", zone) for number, zone in enumerate(setup.problem.storage, 1)
        ]
        if time.alpha < 1:
            caputo = _continuum(time, None)
            self.instant = caputo.instant * self.capacity
            self.zones = [Zones("memory", self.capacity, *self._listed(caputo), 0.0, None)]

    def start(self, u: Array) -> dict[str, Array]:
        """The zones' fields."""
        return {
            each.name: np.broadcast_to(
                u if each.initial is None else each.initial, (len(each.rates), *u.shape)
            ).copy()
            for each in self.zones
        }

    def gained(self, fields: Mapping[str, Array], rule: MassRule) -> float:
        """This rank's share of the mass that the zones have gained since the start."""
        return sum(
            rule.weigh(share * each.shape * (values - each.initial), self._block)
            for each in self.zones
            for share, values in zip(each.capacities, fields[each.name], strict=True)
        )

    def _of(self, name: str, zone: Zone) -> Zones:
        if zone.rate is None:
            capacities, rates = self._listed(_continuum(self._setup.time, zone))
        else:
            capacities, rates = self._sample(None)[None], self._sample(zone.rate)[None]
        shape, initial = self._sample(zone.capacity), self._sample(zone.initial)
        return Zones(name, shape, capacities, rates, zone.decay, initial)

    def _listed(self, zones: Continuum) -> tuple[Array, Array]:
        shape = -1, *(1,) * self._setup.grid.dimension
        return zones.capacities.reshape(shape), zones.rates.reshape(shape)

    def _sample(self, field: Field | None) -> Array:
        """None stands for 1."""
        if field is None:
            return np.ones((1,) * self._setup.grid.dimension)
        return field.sampler(self._setup.grid, self._block)()


def zone_count(setup: Setup) -> int:
    """The fields that a state has for them."""
    entries = [*setup.problem.storage, *[None] * (setup.time.alpha < 1)]
    return sum(1 if z and z.rate else len(_continuum(setup.time, z).rates) for z in entries)


def _continuum(time: Time, zone: Zone | None) -> Continuum:
    """Of a zone with a power, or else of the time derivative. It errs less than the steps do."""
    if zone and time.is_steady:
        return _in_equilibrium(zone)
    wanted = time.tolerance or _BELOW_THE_STEPS / time.steps**time.order
    accuracy = float(np.clip(wanted, *_ACCURACIES))
    accurate_from = time.tau if time.tolerance else time.duration
    fastest = max(_FASTEST_RATE / time.tau, 1 / (math.sqrt(accuracy) * accurate_from))
    if zone is None:
        return continuum(time.alpha, 0.0, time.duration, fastest, accuracy, has_instant=True)
    fastest = max(fastest, zone.decay / math.sqrt(accuracy))
    return continuum(zone.power, zone.tempering, time.duration, fastest, accuracy)


def _in_equilibrium(zone: Zone) -> Continuum:
    """One zone that loses as much as a power's, and holds as much where that is finite.

    The loss is (k + λ)^γ − λ^γ times u, and the capacity γ λ^(γ−1).
    """
    power, tempering, decay = zone.power, zone.tempering, zone.decay
    capacity, rate = 2 * decay ** (power - 1) if decay else 0.0, decay
    if tempering:
        capacity, rate = power * tempering ** (power - 1), 2 * tempering / (1 - power)
        if (ratio := decay / tempering) > _SLOW_DECAY:
            lost = math.expm1(power * math.log1p(ratio))
            rate = decay * lost / (power * ratio - lost)
    return Continuum(np.array([capacity]), np.array([rate]), 0.0)
