"""Linux's control groups, by which a container or a job gets a share of the machine."""

import functools
from pathlib import Path

THIS_PROCESS = Path("/proc/self")


@functools.cache
def control_groups(controller: str, process: Path) -> list[tuple[str, Path]]:
    """Return the type of file system and the folder of a process's groups, and of their ancestors.

    Args:
        controller: What the groups limit: "memory" or "cpu".
        process: The folder in which Linux describes the process.
    """
    own = {}
    groups = []
    for line in (process / "cgroup").read_text().splitlines():
        _, controllers, name = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = Path(name)
    for line in (process / "mountinfo").read_text().splitlines():
        mount, system = (part.split() for part in line.split(" - ", 1))
        kind = system[0]
        (root, point) = mount[3:5]
        if kind in own and (kind == "cgroup2" or controller in system[-1].split(",")):
            # A container mounts only its own part of the tree.
            inside = own[kind].relative_to(root) if own[kind].is_relative_to(root) else Path()
            groups += [(kind, point / part) for part in (inside, *inside.parents)]
    return groups
