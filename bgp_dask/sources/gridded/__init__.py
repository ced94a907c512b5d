"""Variables on a shared grid, such as (time, y, x)."""
