"""How much memory this process may still take."""

import psutil


def available_memory() -> int:
    # Imported here: distributed is slow to load, but knows the limits of containers and ulimit.
    from distributed.system import MEMORY_LIMIT

    within_limit = MEMORY_LIMIT - psutil.Process().memory_info().rss
    return max(0, min(psutil.virtual_memory().available, within_limit))
