"""The SplitMix64 generator, from which seeded folds and sketches take their random bits."""

from numpy import uint64

from .compiled import inlined

GOLDEN_GAMMA = uint64(0x9E3779B97F4A7C15)
"""The generator's step from one state to the next: 2⁶⁴ divided by the golden ratio."""


@inlined
def splitmix64(state: uint64) -> uint64:
    """Return the generator's output for a state."""
    word = (state ^ (state >> uint64(30))) * uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> uint64(27))) * uint64(0x94D049BB133111EB)
    return word ^ (word >> uint64(31))
