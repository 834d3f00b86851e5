"""The codes that a result's readers and writers share."""

import enum

FORMAT_VERSION = 1


class Status(enum.IntEnum):
    STARTED = 0  # still running, or killed
    FINISHED = 1
    STOPPED = 2
    FAILED = 3
