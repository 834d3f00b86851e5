"""Random cases of the kinds that users bring, each from a seed."""

from dataclasses import dataclass

import numpy as np

REACTIONS = [
    None,
    None,
    "-{rate} * u",
    "-100 * {rate} * u",
    "-100 * {rate} * u * (abs(x - 0.7) < 0.13)",
    "{rate} * u * (1 - u)",
    "-{rate} * u / (abs(u) + 0.01)",
    "-10 * {rate} * u * abs(u)",
]


@dataclass
class Drawn:
    tables: dict
    switches: list  # the times at which something jumps
    injected: float  # by wells and releases


def draw(seed, refinement=1):
    """On the unit box, with coefficients of order 0.1. Points lie on nodes."""
    chance = np.random.default_rng(seed)

    def pick(*options):
        return options[chance.integers(len(options))]

    names = "xyz"[: pick(1, 1, 2, 2, 3)]
    cells = pick(*{1: (24, 48, 72), 2: (12, 16), 3: (6, 8)}[len(names)])
    end = pick(0.3, 1.0, 10.0)
    early, late = np.sort(chance.uniform(0.05, 0.8, 2) * end).tolist()
    tables, medium = {}, _medium(chance, names, pick("even", "layers", "log-normal"))
    for name in names:
        alpha, share = pick(1.2, 1.5, 1.8, 2, 2), pick(0.5, 0.5, 0.8, 1, 0)
        own = medium if chance.random() < 0.8 else _medium(chance, names, "log-normal")
        axis = {"range": [0, 1], "cells": cells * refinement, "alpha": alpha}
        sides = {"left": share, "right": 1 - share}
        axis |= {side: f"{0.1 * weight} * {own}" for side, weight in sides.items() if weight}
        if chance.random() < 0.4:  # up to a cell Péclet number of 2
            limit = 0.2 * abs(np.cos(np.pi * alpha / 2)) * cells ** (alpha - 1)
            axis["velocity"] = f"{min(limit, 2) * chance.uniform(-1, 1)} * {own}"
        tables[name] = axis

    def blob(width):
        squares = " + ".join(f"({name} - {chance.uniform(0.3, 0.7)})**2" for name in names)
        return f"exp(-({squares}) / {width**2})"

    def point():
        return [int(chance.integers(2, cells - 1)) / cells for _ in names]

    pulse = f"(t > {early}) * (t < {late})"
    problem, injected = {}, 0.0
    for feed in chance.choice(
        ["start", "source", "inlet", "well", "release"], pick(1, 1, 2), False
    ):
        if feed == "inlet" and (tables["x"]["alpha"] == 2 or "left" not in tables["x"]):
            strip = " * (abs(y - 0.5) < 0.27)" if "y" in names and chance.random() < 0.5 else ""
            tables["x"]["boundary"] = [pick("1", pulse, f"sin({2 / end} * t)") + strip, 0]
        elif feed == "source":
            problem["source"] = f"{pick(1, pulse)} * {pick(1, blob(0.15))} / {end}"
        elif feed == "well":
            problem["wells"] = [{"at": point(), "rate": f"0.1 * {pulse}"}]
            injected += 0.1 * (late - early)
        elif feed == "release":
            problem["releases"] = [{"at": point(), "mass": 0.1, "time": pick(0, early)}]
            injected += 0.1
        else:
            problem["initial"] = pick(blob(0.15), f"1.0 * ({blob(0.25)} > 0.4)", 1)
    if reaction := pick(*REACTIONS):
        problem["reaction"] = reaction.format(rate=pick(1, 3) / end)
    time = {"end": end, "steps": pick(3, 10, 30, 100)}
    return Drawn(tables | {"problem": problem, "time": time}, [early, late], injected)


def _medium(chance, names, kind):
    if kind == "layers":
        return (
            f"(1 + {chance.choice([4, 9, 29])} * (abs({chance.choice(list(names))} - 0.45) < 0.19))"
        )
    if kind == "even":
        return "1"
    waves = [
        f"cos({' + '.join(f'{chance.normal(0, 12)} * {name}' for name in names)}"
        f" + {chance.uniform(0, 7)})"
        for _ in range(8)
    ]
    return f"exp({chance.choice([0.5, 1, 2]) / 2} * ({' + '.join(waves)}))"  # variance up to 4


def draw_with_ends(seed):
    """The same in the flux form, with ends of every kind."""
    case, chance = draw(seed), np.random.default_rng([seed, 1])
    tables, (early, late) = case.tables, case.switches
    names = [name for name in "xyz" if name in tables]
    for name in names:
        along = " + ".join(other for other in names if other != name) or "0"
        datum = [
            "1",
            f"(t > {early}) * (t < {late})",
            f"sin({along} + t / {late})**2",
        ][chance.integers(3)]
        upstream = int(tables[name].get("velocity", "").startswith("-"))
        kinds = [0, datum, {"flux": f"0.1 * {datum}"}, "no-flux", "no-flux", "outflow", "outflow"]
        ends = [kinds[chance.integers(5 if side == upstream else 7)] for side in (0, 1)]
        tables[name] |= {"form": "flux", "boundary": ends}
    return case


def with_storage(case, seed, powers=False):
    """The same case with a capacity and up to two zones, some of them stiff."""
    chance, tables = np.random.default_rng([seed, 2]), case.tables
    names, end = [name for name in "xyz" if name in tables], tables["time"]["end"]

    def uneven(size):
        kind = chance.choice(["even", "even", "layers", "log-normal"])
        return f"{size} * {_medium(chance, names, kind)}"

    zones = []
    for _ in range(chance.integers(3)):
        zone = {"capacity": uneven(chance.choice([0.1, 1, 10]))}
        if powers and chance.random() < 0.5:
            zone |= {"power": chance.uniform(0.1, 0.9), "tempering": chance.choice([0, 3]) / end}
        else:
            zone["rate"] = uneven(chance.choice([0.3, 10, 1e5]) / end)
        zone |= {"decay": 2 / end} if chance.random() < 0.3 else {}
        zones.append(zone | ({"initial": "x"} if chance.random() < 0.3 else {}))
    tables["problem"] |= {"capacity": uneven(chance.choice([0.3, 1, 4])), "storage": zones}
    return case
