"""Pictures, drawn with matplotlib and no display."""

import warnings

# A distribution's matplotlib beside pip's hides the latter's 3D axes, which no figure here needs.
with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "Unable to import Axes3D")
    import matplotlib.figure  # noqa: F401
