"""The one pool of local worker processes, for studies and experiments."""

import gc


def collect_rarely() -> None:
    """For the processes that are wholly ours. Importing, compiling and drawing make many lasting
    objects, which Python scans too often."""
    gc.set_threshold(100_000)
