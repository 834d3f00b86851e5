"""The table [fitted]: which numbers of a case a fit has found, and how well."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from wsld_mpi.case.data.dates import as_origin
from wsld_mpi.case.table import Table, as_list, show
from wsld_mpi.errors import InputError
from wsld_mpi.grid import Array
from wsld_mpi.labels import SECONDS, Clock

KEYS = ("names", "covariance", "observed", "profiles", "origin", "time_unit")
_ROUND_OFF = 1e-9  # in a matrix of correlations


def read_fitted(table: Table) -> Clock | None:
    """Returns that of dated observations. No run needs the rest but for its bands."""
    if not table.given:
        return None
    names = table.read("names", as_list)
    table.read("covariance", lambda raw: _as_square(raw, len(names)))
    for key in (key for key in ("observed", "profiles") if key in table):
        table.text(key)
    if "origin" not in table and "time_unit" not in table:
        return None
    table.read("time_unit", str)  # it has no default
    origin = table.read("origin", lambda raw: as_origin(raw, ""))
    return Clock(origin, table.choice("time_unit", list(SECONDS)), is_given=True)


def deviations(document: Mapping[str, Any]) -> tuple[list[str], Array, Array]:
    """The names, their values, and as rows independent changes of them by one standard error."""
    if "fitted" not in document:
        raise InputError("output.bands: needs the table [fitted], which a finished fit writes")
    names, covariance = (
        document["fitted"]["names"],
        np.array(document["fitted"]["covariance"], float),
    )
    values = [document.get("define", {}).get(str(name)) for name in names]
    for name, value, variance in zip(names, values, np.diag(covariance), strict=True):
        if not isinstance(value, int | float):
            raise InputError(f"fitted.names: {show(name)} is no plain number in [define]")
        if variance == np.inf:
            raise InputError(
                f"output.bands: the data did not determine {name}. Fix it, and fit the others again"
            )
    errors = np.sqrt(np.diag(covariance))
    units = np.where(errors > 0, errors, 1)
    try:
        factor = np.linalg.cholesky(
            covariance / units / units[:, None] + _ROUND_OFF * np.eye(len(names))
        )
    except np.linalg.LinAlgError:
        raise InputError("fitted.covariance: is not positive definite; fit again") from None
    return names, np.array(values, float), factor.T * errors


def _as_square(raw: Any, size: int) -> None:
    try:
        matrix = np.array(raw, float)
    except (TypeError, ValueError):
        matrix = np.zeros(0)
    if matrix.shape != (size, size) or np.isnan(matrix).any() or np.diag(matrix).min() < 0:
        raise InputError(
            f"expected {size} rows of {size} numbers, one for each name, not {show(raw)}"
        )
