"""Small cases as users bring them, on which a simple scheme goes wrong."""

from problems import changed


def line(lower, upper, cells, alpha, **axis):
    return {"range": [lower, upper], "cells": cells, "alpha": alpha, **axis}


def case(x, end, steps, **problem):
    return {"x": x, "problem": problem, "time": {"end": end, "steps": steps}}


def filled_box(dimension, cells, alpha, riesz, end, steps):
    """A uniform source in the unit box."""
    axis = line(0, 1, cells, alpha, riesz=riesz)
    tables = dict.fromkeys("xyz"[:dimension], axis) | case(axis, end, steps, source=1)
    return changed(tables, scheme__walls="corrected" if alpha < 2 else "auto")


def in_a_stream(**problem):
    return case(line(-20, 40, 300, 1.6, left=0.9, right=0.1, velocity=1), 5, 50, **problem)


def spill(mass, *at):
    return [{"at": list(at), "mass": mass}]


LAYERED = filled_box(3, 16, 1.8, "1 + 5 * (abs(y - 0.5) < 0.2)", 1, 50)
JUMP = filled_box(3, 16, 1.8, "1 + 9 * (y > 0.5)", 1, 50)
FISHER_INLET = case(line(0, 100, 400, 2, riesz=1, boundary=[1, 0]), 9, 90, reaction="u * (1 - u)")
FISHER_FRONT = case(
    line(-150, 150, 1200, 2, riesz=1), 30, 300, initial="exp(-x**2)", reaction="u * (1 - u)"
)
STRIP = case(
    line(0, 100, 100, 2, riesz=1, velocity=1, boundary=["abs(y) < 5", 0]), 20, 20, reaction="-u"
) | {"y": line(-20, 20, 80, 2, riesz=0.5)}
DECAY_INLET = case(
    line(0, 2, 400, 2, riesz=1, boundary=[1, 0]), 5, 100, reaction="-100 * u", exact="exp(-10 * x)"
)
DECAY_SOURCE = case(
    line(-5, 5, 400, 1.6, riesz=1), 5, 100, reaction="-100 * u", source="exp(-(x / 0.1)**2)"
)
MONOD = case(
    line(0, 6e-4, 200, 2, riesz=1e-4, boundary=[1, 1]),
    0.02,
    200,
    initial=1,
    reaction="-14100 * (abs(x - 3e-4) < 3.1e-5) * u / (u + 5.8e-4)",
)
PULSE = case(
    line(-200, 300, 500, 1.8, left=0.5, velocity=0.5),
    100,
    100,
    source="4 * (t >= 10) * (t < 10.25) * exp(-x**2 / 8) / sqrt(8 * pi)",
)
HEAT = case(
    line(0, 1, 32, 2, riesz=1),
    0.1,
    100,
    initial="sin(pi * x)",
    exact="exp(-pi**2 * t) * sin(pi * x)",
)
BESIDE_A_WALL = changed(
    case(line(0, 100, 100, 1.6, left=1, velocity=1), 20, 40, releases=spill(1, 20, 0.2))
    | {"y": line(0, 50, 50, 1.8, riesz=0.5)},
    scheme__walls="corrected",
)
BANDS = changed(
    case(line(0, 1, 2048, 1.8, riesz="sin(40 * x) > 0"), 0.2, 2, initial="exp(-50 * (x - 0.5)**2)"),
    time__damped_steps=2,
)
QUENCH = {"define": {"D": "300 / (8200 * 500)"}} | case(
    line(0, 0.3, 3000, 2, riesz="D", boundary=[700, 1500]),
    10,
    100,
    initial=1500,
    exact="700 + 800 * erf(x / (2 * sqrt(D * t)))",
)
STEADY = {
    1: changed(filled_box(1, 128, 1.5, 1, 1000, 20), x__range=[-1, 1]),
    2: filled_box(2, 128, 2, 1, 10_000, 100),
    3: filled_box(3, 24, 1.8, 1, 100, 100),
}
RIVER = case(
    line(-1, 4, 2500, 2, riesz=5e-5, velocity=0.025),
    100,
    50,
    releases=spill(1, 0),
    exact="exp(-(x - 0.025 * t)**2 / (2e-4 * t)) / sqrt(2e-4 * pi * t)",
)
SQUARE_DECAY = in_a_stream(reaction="-u**2", releases=spill(30, 0.1))
GOMPERTZ = in_a_stream(reaction="-u * log(max(u, 1e-30))", releases=spill(10, 0.1))
NARROW = case(line(-200, 300, 500, 1.8, left=0.5), 10, 50, source="(abs(x - 12.5) < 0.2) / 0.4")
LATE_FLOW = case(
    line(0, 100, 100, 2, riesz=0.02, velocity="t > 1"),
    51,
    510,
    initial="(x > 10.5) * (x < 20.5)",
    exact="(erf((x - 9.5 - t) / sqrt(0.08 * t)) - erf((x - 19.5 - t) / sqrt(0.08 * t))) / 2",
)
SKEW_JUMP = case(
    line(0, 1, 128, 1.05, left="x < 0.5", right="x >= 0.5"), 20, 400, initial="sin(pi * x)"
)
