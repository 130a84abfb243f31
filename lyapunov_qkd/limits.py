"""Sizes past which a scenario is refused. All are far above real use."""

MAX_SLOTS = 200_000_000
MAX_TRACE_CELLS = 600_000_000  # slots times classes, 4 bytes each
MAX_CLASSES = 1_000
MAX_LINKS = 1_000
MAX_ROUTES_PER_CLASS = 100
MAX_HOPS = 200_000  # the total length of all routes
MAX_TERMINALS = 1_000_000
MAX_CLUSTERS = 1_000
MAX_PERIOD_S = 1e9
MAX_HORIZON_SLOTS = 10_000_000
MAX_MESSAGES_PER_SLOT = 1_000_000_000  # a trace counts in 32 bits
MAX_DRAWS = 200_000_000  # per class: periods times slots of jitter, or faults times their slots
MAX_KEY_COST_BITS = 1_000_000_000
MAX_BITS = 2**53  # any total of bits: exact in a float as well as in 64-bit integers
MAX_WEIGHT = 1e15
MAX_EXTENDS_DEPTH = 32
