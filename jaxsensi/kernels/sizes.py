"""The few lengths to which short tables are filled up, so that those of nearby sizes share a compiled program."""

MOST_SHARED = 2**16  # rows. A longer table runs for long enough to be worth a program of its own.


def shared_size(n: int) -> int:
    """n rounded up to one of four lengths in each octave."""
    step = max(1 << (n - 1).bit_length() >> 3, 8)
    return n + -n % step if n <= MOST_SHARED else n
