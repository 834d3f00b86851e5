"""What a fit is given to match, and the gauges that read the same from a run."""

import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from os import PathLike
from typing import Any

import numpy as np

from wsld_mpi.case.data.observations import SAME_PLACE, Observations
from wsld_mpi.case.data.observed_files import KEYS, as_real, curves_in, samples_in
from wsld_mpi.case.setup import Setup
from wsld_mpi.case.table import Table, naming, show
from wsld_mpi.errors import InputError
from wsld_mpi.results.records import chosen_species
from wsld_mpi.studies.fitting.gauges import Curves, Effluents, Gauge, Outflows, Probes, Samples
from wsld_mpi.studies.fitting.unknowns import as_bounds

Reader = Callable[[Any], Observations]


@dataclass(frozen=True)
class Measurements:
    """As the user gave them. Each field is an argument of `wsld_mpi.fit`."""

    observed: Any = None
    profiles: Any = None
    flux: Sequence[str] = ()
    log: bool = False
    weights: Any = None
    sigma: Any = None
    power: float = 0
    window: Any = None
    species: Sequence[str] = ()
    effluent: Sequence[str] = ()

    @property
    def names(self) -> dict[str, str]:
        """Of the files."""
        given = {"observed": self.observed, "profiles": self.profiles}
        named = {key: _named(key, each, {}) for key, each in given.items() if each is not None}
        return {k: name if isinstance(e, Mapping) else "an array" for k, (name, e) in named.items()}

    def read(self, setup: Setup) -> tuple[list[Gauge], list[Observations]]:
        self._check()
        if setup.time.is_steady and self.observed is not None:
            raise InputError("observed: a steady case has no curves; give samples with --profiles")
        gauges, tables = list[Gauge](), list[Observations]()
        has_both = self.observed is not None and self.profiles is not None
        sigmas = self.sigma if has_both and self.sigma is not None else [self.sigma] * 2
        if (
            not isinstance(sigmas, list | tuple)
            or len(sigmas) != 2
            or sum(s is None for s in sigmas) == 1
        ):
            raise InputError("sigma: give two, for the curves and then for the samples")
        species = chosen_species(self.species, [each.name for each in setup.species])
        if self.observed is not None:
            curves = [self._curves(name, setup.members[name]) for name in species]
            count = len(curves[0].labels)
            read = partial(curves_in, setup=setup, curves=count * len(curves), species=species)
            tables.append(self._table("observed", self.observed, sigmas[0], read, setup))
            for number, each in enumerate(curves):
                each.observe(tables[-1], setup, number * count)
            gauges += curves
        if self.profiles is not None:
            known = tables[0].clock if tables else None
            read = partial(samples_in, setup=setup, known=known, species=species)
            tables.append(self._table("profiles", self.profiles, sigmas[1], read, setup))
            for number, name in enumerate(species):
                gauges.append(Samples(tables[-1].column(number), setup.members[name]))
        return gauges, tables

    def _curves(self, species: str, setup: Setup) -> Curves:
        if not (self.flux or self.effluent):
            return Probes(setup)
        with naming(species and f"species {species}"):
            return Outflows(setup, self.flux) if self.flux else Effluents(setup, self.effluent)

    def _check(self) -> None:
        if self.flux and self.effluent:
            raise InputError("effluent: the curves are either fluxes or effluents; give only one")
        if self.observed is None and (self.flux or self.effluent or self.profiles is None):
            others = "" if self.flux or self.effluent else ", or samples with --profiles"
            raise InputError(f"observed: give the measured curves with --observed{others}")
        if not (isinstance(self.power, numbers.Real) and 0 <= float(self.power) <= 1):
            raise InputError(f"power: expected a number from 0 to 1, not {show(self.power)}")
        if self.power and self.log:
            raise InputError("power: logarithms already weigh like a power of 1; give one of them")
        if self.sigma is not None and (self.power or self.weights is not None):
            raise InputError("sigma: it sets all weights, so leave out power and weights")

    def _table(self, key: str, given: Any, sigma: Any, read: Reader, setup: Setup) -> Observations:
        window, (name, given) = as_bounds("window", self.window), _named(key, given, {})
        with naming(name):
            found = read(given)
        noise_name, sigma = _named("sigma", sigma, given if isinstance(given, Mapping) else {})
        if sigma is not None:
            with naming(noise_name):
                found = replace(found, noise=_noise(sigma, found, read, setup))
        with naming(name):
            found = found.checked(setup, window)
        if found.noise is not None:
            is_known = np.isnan(found.u) | ((found.noise > 0) & (found.noise < math.inf))
            for t in found.t[~is_known.all(axis=1)]:
                raise InputError(
                    f"{noise_name}: at t = {setup.time.text(t)}, expected a noise above 0"
                )
        return found


def _named(key: str, given: Any, defaults: Mapping[str, Any]) -> tuple[str, Any]:
    """A name for its errors, and a path as a mapping of `KEYS`."""
    given = {**defaults, "file": given} if isinstance(given, str | PathLike) else given
    if not isinstance(given, Mapping):
        return key, given
    with naming(key):
        (table := Table("", given, {})).allow(KEYS)
        return table.read("file", str), given


def _noise(sigma: Any, found: Observations, read: Reader, setup: Setup) -> Any:
    """`sigma` is laid out like the observations, or like their values, or is one number."""
    with suppress(TypeError, ValueError):
        values = as_real(sigma)
        return np.broadcast_to(
            values[:, None] if values.shape == found.t.shape else values, found.u.shape
        )
    other = read(sigma)
    mine, theirs = (np.c_[each.t, each.places] for each in (found, other))
    lengths = np.r_[setup.time.duration, np.ptp(setup.grid.ranges, axis=1)][: mine.shape[1]]
    if mine.shape != theirs.shape or (np.abs(mine - theirs) > SAME_PLACE * lengths).any():
        raise InputError("needs the rows of the observations, in their order")
    return other.u
