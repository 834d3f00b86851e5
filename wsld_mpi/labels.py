"""What a case's numbers are counted in: the table [units], and the date of t = 0.

They only label figures and tables. Nothing is converted.
"""

import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from typing import Any, NamedTuple

SECONDS = {"s": 1, "min": 60, "h": 3600, "d": 86400}
KEYS = ("length", "time", "u")  # of [units]


class Clock(NamedTuple):
    """How dates became the case's t."""

    origin: datetime
    unit: str
    is_given: bool  # or the origin is just the first row

    def differs_by_chance(self, other: "Clock") -> bool:
        """Whether their origins differ, and the user has not named both."""
        origins = [self.origin, other.origin]
        if not all(each.tzinfo for each in origins):
            origins = [each.replace(tzinfo=None) for each in origins]
        return origins[0] != origins[1] and not (self.is_given and other.is_given)


@dataclass(frozen=True)
class Labels:
    units: Mapping[str, str] = field(default_factory=dict)  # the case's table
    dimension: int = 1
    has_rates: bool = True  # or else fluxes are per time to a power
    is_steady: bool = False
    clock: Clock | None = None
    species: str = ""

    @classmethod
    def stored_in(cls, attributes: Mapping[str, Any]) -> "Labels":
        found = cls(**json.loads(attributes.get("labels", "{}")))
        if "origin" not in attributes:
            return found
        origin = datetime.fromisoformat(attributes["origin"])
        return replace(found, clock=Clock(origin, attributes["time_unit"], is_given=True))

    def as_attributes(self) -> dict[str, str]:
        """For a result, whose readers need not parse its case."""
        kept = {
            name: value for name, value in vars(self).items() if name not in ("clock", "species")
        }
        found = {"labels": json.dumps(kept)} if self.units else {}
        if self.clock:
            found |= {"origin": str(self.clock.origin), "time_unit": self.clock.unit}
        return found

    def of(self, species: str) -> "Labels":
        return replace(self, species=species)

    def for_figures(self) -> "Labels":
        """Matplotlib would take text between two dollars for a formula."""
        return replace(self, units={k: text.replace("$", r"\$") for k, text in self.units.items()})

    def unit(self, quantity: str) -> str:
        """Of a quantity, named as in a result. Empty unless all its parts have one."""
        given, powers = dict(self.units), self._powers(quantity)
        if self.species in given.keys() - KEYS:
            given["u"] = given[self.species]
        if not all(map(given.get, powers)):
            return ""
        if [*powers.values()] == [1]:
            return given[next(iter(powers))]
        text = ""
        for key, power in powers.items():
            part = given[key] if given[key].isalpha() else f"({given[key]})"
            text += (" " if power > 0 else "/") + part + f"^{abs(power)}" * (abs(power) > 1)
        return text.lstrip()

    def heading(self, name: str, quantity: str = "") -> str:
        """As in "x (m)". By default `name` is that of the quantity."""
        return f"{name} ({unit})" if (unit := self.unit(quantity or name)) else name

    def amount(self, number: str, quantity: str) -> str:
        """As in "2.5 m"."""
        return f"{number} {self.unit(quantity)}".rstrip()

    def moment(self, t: float) -> datetime | None:
        """In the zone of t = 0. None without dates, or beyond the calendar."""
        if self.clock:
            with suppress(OverflowError, ValueError):
                return self.clock.origin + timedelta(seconds=round(t * SECONDS[self.clock.unit], 3))
        return None

    def date(self, t: float, timespec: str = "seconds") -> str:
        return moment.isoformat(" ", timespec) if (moment := self.moment(t)) else ""

    def _powers(self, quantity: str) -> dict[str, int]:
        mass = {"u": 1, "length": self.dimension}
        flux = (mass | {"time": -1}) if self.has_rates else {}
        water = {"length": self.dimension, "time": -1} if self.has_rates else {}
        kinds = {
            ("t", "step_end"): {"time": 1},
            ("x", "y", "z", "at", "plane_at"): {"length": 1},
            ("variance",): {"length": 2},
            ("u", "sigma", "bound", "max_error", "time_error"): {"u": 1},
            ("mass", "stored"): mass,
            ("inflow", "added", "added_by"): flux if self.is_steady else mass,
            ("end_flux", "plane_flux"): flux,
            ("end_water", "plane_water"): water,
        }
        quantity = "added_by" if quantity.startswith("added_by_") else quantity
        return next((powers for names, powers in kinds.items() if quantity in names), {})
