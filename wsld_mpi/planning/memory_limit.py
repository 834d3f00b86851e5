"""How much memory this job may take on its node."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path, PurePath

import psutil


def memory_limit() -> int:
    """The node's memory, or less where SLURM or a control group says so."""
    groups = ""
    with suppress(OSError):
        groups = Path("/proc/self/cgroup").read_text()
    return min(
        [
            psutil.virtual_memory().total,
            *slurm_limits(os.environ),
            *control_group_limits(groups, Path("/sys/fs/cgroup")),
        ]
    )


def slurm_limits(environment: Mapping[str, str]) -> list[int]:
    """A job asks for MiB either for each node or for each CPU. 0 asks for all."""

    def number(name: str) -> int:
        text = environment.get(f"SLURM_{name}", "")
        return int(text) if text.isdecimal() else 0

    # Within a step, SLURM_CPUS_ON_NODE counts only the step's CPUs. The list is like 72(x2),36.
    by_node = re.findall(r"(?:^|,)(\d+)", environment.get("SLURM_JOB_CPUS_PER_NODE", ""))
    cpus = max([number("CPUS_ON_NODE"), *map(int, by_node)])
    return [size << 20 for size in (number("MEM_PER_NODE"), number("MEM_PER_CPU") * cpus) if size]


def control_group_limits(memberships: str, mount: Path) -> Iterator[int]:
    """Of this process's group and those above it. `memberships` is as in /proc/self/cgroup."""
    for _, controllers, group in re.findall(r"^(\d+):([^:\n]*):/(.*)$", memberships, re.MULTILINE):
        if controllers and "memory" not in controllers.split(","):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"  # version 1 or 2
        for level in (group, *PurePath(group).parents):
            with suppress(OSError, ValueError):  # not visible from a container, or "max"
                yield int((mount / controllers / level / name).read_text())
