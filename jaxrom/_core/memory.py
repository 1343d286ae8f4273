"""How much memory a result may take."""

from pathlib import Path

import jax
import psutil

_CONTAINER_LIMITS = (
    Path("/sys/fs/cgroup/memory.max"),
    Path("/sys/fs/cgroup/memory/memory.limit_in_bytes"),
)


def device_memory() -> int:
    """The bytes of the default device: a GPU's own, or else the host's."""
    stats = jax.local_devices()[0].memory_stats()
    if stats and "bytes_limit" in stats:
        return stats["bytes_limit"]
    limits = [psutil.virtual_memory().total]
    for path in _CONTAINER_LIMITS:
        try:
            limits.append(int(path.read_text()))
        except (OSError, ValueError):  # no such container, or no limit set
            continue
    return min(limits)


def format_bytes(size: float) -> str:
    """A size such as ``'3.2 GB'``."""
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} PB"


def require_memory(size: int, what: str, remedy: str, devices: int = 1) -> None:
    """Refuse a result that cannot be held, together with one working copy."""
    limit = device_memory() * devices
    if 2 * size > limit:
        raise ValueError(
            f"{what} would take {format_bytes(size)}, and twice that while it is "
            f"built, but there is only {format_bytes(limit)} of memory. {remedy}"
        )
