"""The failures that the package expects and explains."""


class Error(Exception):
    """A failure with a message for the user. In parallel, every rank raises it."""


class InputError(Error, ValueError):
    """The input is wrong. Nothing was computed and no file was touched."""


class RunError(Error, RuntimeError):
    """The run failed after it had started."""


class Interrupted(Error):
    """A signal or the wall time."""


class NoConvergence(RunError):
    """A Krylov method gave up."""


class BlowUp(RunError):
    """The solution could not be followed through a step."""
