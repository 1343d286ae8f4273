"""How much memory a result may take."""

import contextlib
from pathlib import Path

import jax

_MEMBERSHIP = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")
# JAX itself takes several times these bytes, so the system need not be asked about them.
_ALWAYS_FITS = 2**26


def device_memory() -> int:
    """The bytes of the default device: a GPU's own, or else the host's."""
    stats = jax.local_devices()[0].memory_stats()
    if stats and "bytes_limit" in stats:
        return stats["bytes_limit"]
    import psutil

    return min([psutil.virtual_memory().total, *cgroup_limits(_MEMBERSHIP, _CGROUPS)])


def cgroup_limits(membership: Path, root: Path) -> list[int]:
    """The memory limits of a process's control group and all above it, in version 1 or 2."""
    groups = {"": "/", "memory": "/"}
    with contextlib.suppress(OSError, ValueError):
        for line in membership.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            groups.update(dict.fromkeys(controllers.split(","), group))
    limits = []
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        group = Path(groups[controller].lstrip("/"))
        for level in (group, *group.parents):
            with contextlib.suppress(OSError, ValueError):  # no such group, or no limit set
                limits.append(int((root / controller / level / name).read_text()))
    return limits


def format_bytes(size: float) -> str:
    """A size such as ``'3.2 GB'``."""
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} PB"


def require_memory(size: int, what: str, remedy: str, devices: int = 1) -> None:
    """Refuse a result that cannot be held, together with one working copy."""
    if size <= _ALWAYS_FITS:
        return
    limit = device_memory() * devices
    if 2 * size > limit:
        raise ValueError(
            f"{what} would take {format_bytes(size)}, and twice that while it is "
            f"built, but there is only {format_bytes(limit)} of memory. {remedy}"
        )
