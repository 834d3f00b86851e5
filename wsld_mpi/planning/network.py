"""Find out what kind of reactions several species have between them, by sampling. Collective."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from fractions import Fraction
from itertools import combinations

import numpy as np
from scipy import linalg

from wsld_mpi.case.fields import Formula, require_valid
from wsld_mpi.case.setup import Span
from wsld_mpi.case.structure import is_linear
from wsld_mpi.grid import Array
from wsld_mpi.model.mass import MassRule
from wsld_mpi.model.mixture import Mixture, Rates
from wsld_mpi.model.model import Model
from wsld_mpi.model.reaction import Kinetics, Network
from wsld_mpi.parallel.faults import Faults, on_root, together
from wsld_mpi.planning.kinetics import growth_kinetics, inputs_are_positive
from wsld_mpi.planning.values import checked_times
from wsld_mpi.stepping.vessels import Vessels

Models = Mapping[str, Model]

_LATTICE_NODES, _STATES = 27, 48  # the samples then take some milliseconds
_SEARCHED_NODES = 1 << 21  # for one in a domain: every node of 128³
_DEPENDENT = 1e-11  # of the largest singular value; a slow rate beside a fast one stays above it
_SURELY, _NOISE = 1e-2, 1e-9  # of a reach, which is rough; and what rounding leaves of it
_NUDGE = 1e-7  # of a species' size


def with_network(models: Models) -> dict[str, Model]:
    """All models; those of the species that react with others now know of what kind that is."""
    coupled = {name: model for name, model in models.items() if model.setup.problem.coupling}
    if not coupled:
        return dict(models)
    comm, setups = next(iter(coupled.values())).layouts.comm, [m.setup for m in coupled.values()]
    reactions = [setup.problem.any_reaction for setup in setups]
    are_linear = all(isinstance(f, Formula) and is_linear(f.node, "u") for f in reactions)
    are_fed_upward = all(
        inputs_are_positive(m.setup, m.layouts, m.switches) for m in coupled.values()
    )
    never_drain, conserved, growths, reaches = on_root(comm, lambda: _sampled(coupled))
    if len({m.setup.problem.domain and _shape(m) for m in coupled.values()}) > 1:
        conserved = conserved[:0]  # one reacts where another is held
    network = Network(are_fed_upward and never_drain and not are_linear, conserved)
    moving = [m for m in coupled.values() if m.setup.member and m.setup.member.is_mobile]
    found = dict(models)
    for (name, model), growth, reach in zip(coupled.items(), growths, reaches, strict=True):
        kinetics = growth_kinetics(Kinetics(may_be_stiff=True), growth, model.setup, model.medium)
        fed, least = max(model.scales.fed, _SURELY * reach), max(model.scales.least, _NOISE * reach)
        scales = replace(model.scales, fed=fed, least=least)
        found[name] = replace(model, kinetics=kinetics, network=network, scales=scales)
        is_still = model.setup.member and not model.setup.member.is_mobile
        if is_still and moving and all(axis.is_conservative for axis in moving[0].setup.axes):
            rule = MassRule(model.setup.grid, model.boundary.ends, moving[0].boundary.mass_rule)
            model.boundary.mass_rule = rule
    return found


def _shape(model: Model) -> str:
    """Equal for species that inherit one domain."""
    assert model.setup.problem.domain
    return model.setup.problem.domain.inside.key


def unequal_walls(models: Models) -> list[str]:
    """The species whose ends weigh the nodes unequally, so that a conserved sum would drift."""
    moving = {
        n: m for n, m in models.items() if m.network and m.setup.member and m.setup.member.is_mobile
    }
    for one, other in combinations(moving.values(), 2):
        ends = zip(sum(one.boundary.ends, ()), sum(other.boundary.ends, ()), strict=True)
        are_unequal = any(
            a.takes_flux and b.takes_flux and not np.array_equal(a.extra_mass, b.extra_mass)
            for a, b in ends
        )
        if are_unequal and one.network and len(one.network.conserved):
            return list(moving)
    return []


def at_the_start(models: Models, span: Span) -> tuple[dict[str, Array], float]:
    """Each coupled species' R, and their fastest rate. Refuses an R that is not finite."""
    coupled = {name: model for name, model in models.items() if model.network}
    if not coupled:
        return {}, 0.0
    faults = Faults(next(iter(coupled.values())).layouts.comm)
    mixture = Mixture(coupled, faults)
    u = mixture.states({name: model.start(faults) for name, model in coupled.items()}, span.middle)
    inverse = mixture.inverses({name: 1 / each.storage().instant for name, each in coupled.items()})
    scales = np.c_[[each.scales.size(each.scales.typical) for each in coupled.values()]]
    with np.errstate(all="ignore"):
        vessels = Vessels(mixture, u, inverse, scales, span, faults)
        survey, rates = vessels.survey(), mixture.scattered(vessels.rates())
    faults.agree()
    with together(faults.comm):
        for name, model in coupled.items():
            grid, block = model.setup.grid, model.layouts.state
            require_valid(mixture.fields[name], rates[name], grid, block, span.middle)
    return rates, survey.fastest


def _sampled(models: Models) -> tuple[bool, Array, list[float], list[float]]:
    """Whether no species is taken below 0, the conserved sums, each one's growth and reach."""
    count = len(models)
    couplings = {name: model.setup.problem.coupling for name, model in models.items()}
    fields = {name: each.field.lenient for name, each in couplings.items() if each}
    points = _lattice(models)
    rates, nodes = Rates(fields, points, False), math.prod(each.size for each in points.values())
    times = {
        t
        for model in models.values()
        for field in filter(None, [model.setup.problem.any_reaction])
        for t in checked_times(model.setup.time, model.switches, field, count=3)
    }

    def at(states: list[Array]) -> Array:
        """As (states, species, nodes and times)."""
        spread = [np.repeat(u[:, None], nodes, axis=1) for u in states]
        return np.array([np.hstack([rates(u, t) for t in sorted(times)]) for u in spread])

    levels = np.array([model.scales.level for model in models.values()])
    sizes = np.array([abs(m.scales.level) + m.scales.typical for m in models.values()])
    highest, sizes = sizes, np.where(sizes > 0, sizes, sizes.max() or 1)
    chance = np.random.default_rng(0)
    states = (
        sizes * chance.uniform(0, 2, (_STATES, count)) * (chance.random((_STATES, count)) < 0.7)
    )
    with np.errstate(all="ignore"):
        found, growths = at(list(states)), []
        for number, own in enumerate(np.eye(count)):
            others = [each * (1 - own) for each in (levels, highest)]
            absent, rare = (
                at([u + k * sizes * own for u in others])[:, number] for k in (0, _NUDGE)
            )
            slopes = np.where(absent == 0, rare / (_NUDGE * sizes[number]), 0)
            growths.append(float(np.nan_to_num(slopes, posinf=0).max(initial=0)))
        reaches = _reaches(models, highest, at)
    never_drain = not (found[states == 0] < 0).any()
    return never_drain, _conserved_sums(np.hstack(list(found))), growths, reaches


def _reaches(models: Models, sizes: Array, at: Callable[[list[Array]], Array]) -> list[float]:
    """How far the others can drive each species in a step: a size for one that starts at 0."""
    tau, count = next(iter(models.values())).setup.time.tau, len(models)
    by_capacity = tau / np.array([model.medium.in_a_step[1] for model in models.values()])
    eye, reaches = np.eye(count), np.zeros(count)

    def effects(u: Array) -> Array:
        """Of the species of each row on those of the columns, in a step."""
        found = at([u, *(u * (1 - eye))])
        return by_capacity * np.nan_to_num(np.abs(found[1:] - found[0]), posinf=0).max(axis=2)

    for _ in range(count):  # each round goes one link down a chain
        known = np.where(sizes > 0, sizes, reaches)
        tried = np.where(known > 0, known, effects(known).max(axis=0))
        decays = np.divide(effects(tried).diagonal(), tried, out=np.zeros(count), where=tried > 0)
        reaches = (effects(known) * (1 - eye) / (1 + decays + decays[:, None])).max(axis=0)
    return reaches.tolist()


def _lattice(models: Models) -> dict[str, Array]:
    """With a node in each species' domain, outside which it does not react."""
    grid = next(iter(models.values())).setup.grid
    points, dense = grid.lattice(_LATTICE_NODES), grid.lattice(_SEARCHED_NODES)
    for domain in filter(None, (each.setup.problem.domain for each in models.values())):
        inside, *places = np.broadcast_arrays(domain.inside.at_points(dense)(), *dense.values())
        for axis, (name, x) in enumerate(zip(dense, places, strict=True)):
            nodes = np.union1d(points[name], x.flat[np.argmax(inside != 0)])
            points[name] = grid.whole.along(axis, nodes)
    return points


def _conserved_sums(rates: Array) -> Array:
    """The weights w with w · R = 0 in every column of R. Simple fractions come out exactly."""
    rates = rates[:, np.isfinite(rates).all(axis=0) & rates.any(axis=0)]
    if not rates.size:
        return np.zeros((0, len(rates)))
    units = np.abs(rates).max(axis=1) + 1e-300
    scaled = rates / units[:, None]
    _, upper, order = linalg.qr(
        (scaled / np.abs(scaled).max(axis=0)).T, mode="economic", pivoting=True
    )
    rank = int((np.abs(upper.diagonal()) > _DEPENDENT * abs(upper[0, 0])).sum())
    shares = linalg.solve_triangular(upper[:rank, :rank], upper[:rank, rank:]).T
    sums = np.zeros((len(rates) - rank, len(rates)))
    for row, own, dependent in zip(sums, shares, order[rank:], strict=True):
        own = np.where(np.abs(own) > _DEPENDENT, own, 0) * units[dependent] / units[order[:rank]]
        row[dependent], row[order[:rank]] = 1, [-_simplest(each) for each in own.tolist()]
    return sums


def _simplest(number: float) -> float:
    fraction = float(Fraction(number).limit_denominator(1000))
    return fraction if math.isclose(fraction, number, rel_tol=1e-9) else number
