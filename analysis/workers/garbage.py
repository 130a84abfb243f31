"""A setting for the processes that are wholly ours."""

import gc


def collect_rarely() -> None:
    """Importing, compiling and drawing make many lasting objects, which Python scans too often."""
    gc.set_threshold(100_000)
