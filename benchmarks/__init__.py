"""Speed and memory, measured beside rivals. `make bench` runs it all."""
