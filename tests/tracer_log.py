"""Makes the tutorial's synthetic logger file: python tracer_log.py > ../docs/tracer-log.csv"""

from datetime import datetime, timedelta

import numpy as np
from fourier import plume

TRUTH = {"a": 1.6, "D": 8.0, "v": 6.0}  # metres and hours
MASS, STATIONS, DETECTION_LIMIT = 5000, (60, 120), 0.1


def text():
    hours = np.arange(2, 61) / 2
    medium = {"alpha": TRUTH["a"], "left": TRUTH["D"], "velocity": TRUTH["v"]}
    # In units of 10 m, for which the integral's nodes are made.
    medium |= {"left": medium["left"] / 10 ** medium["alpha"], "velocity": medium["velocity"] / 10}
    u = MASS / 10 * plume(np.divide(STATIONS, 10), hours[:, None], largest_k=120, **medium)
    u *= np.random.RandomState(1).normal(1, 0.02, u.shape)
    u[22:27, 1] = 0  # a flat battery
    lines = [
        "# SYNTHETIC data: the exact solution for alpha = 1.6, D = 8 and v = 6, with 2% noise.",
        f"# An empty cell is below the detection limit of {DETECTION_LIMIT} ug/L, or was lost.",
        "time,60 m (ug/L),120 m (ug/L)",
    ]
    for hour, row in zip(hours, u, strict=True):
        when = datetime(2026, 5, 4, 8) + timedelta(hours=hour)
        cells = (f"{value:.4g}" if value > DETECTION_LIMIT else "" for value in row)
        lines.append(",".join([f"{when:%Y-%m-%d %H:%M}", *cells]))
    return "\n".join(lines)


if __name__ == "__main__":
    print(text())
