"""Checks that involve more than one field of a scenario."""

from collections.abc import Sequence

from lyapunov_qkd import limits
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.scenario.components import KeyStore, MessageClass
from lyapunov_qkd.scenario.process import Frame, Process

FieldPath = tuple[str | int, ...]


class FieldError(InputError):
    """A field that does not fit the others."""

    def __init__(self, path: FieldPath, problem: str) -> None:
        super().__init__(path, problem)
        self.path, self.problem = path, problem

    def __str__(self) -> str:
        return f"{'.'.join(map(str, self.path))}: {self.problem}"


def require(holds: bool, path: FieldPath, problem: str) -> None:
    if not holds:
        raise FieldError(path, problem)


def check_store(keys: KeyStore, path: FieldPath, frame: Frame, lifetime_slots: int) -> None:
    for field, bits in ("initial_bits", keys.start_bits), ("reserve_bits", keys.reserve_bits):
        require(
            bits <= keys.capacity_bits,
            (*path, field),
            f"more than the store holds ({keys.capacity_bits} bits); "
            f"lower it or raise {'keys.' if path == ('keys',) else ''}capacity_bits",
        )
    _check_process(keys.supply, frame, (*path, "supply"), 1)
    require(
        keys.cut_off_s is None or keys.cut_off_s[0] < keys.cut_off_s[1],
        (*path, "cut_off_s"),
        "give the outage as [from, to], in seconds from the start of the run",
    )
    require(
        keys.lifetime_s is None or lifetime_slots >= 1,
        (*path, "lifetime_s"),
        f"under one slot, so no key could be stored; give at least {frame.slot_s:g}",
    )


def check_classes(
    classes: Sequence[MessageClass],
    horizons: Sequence[int],
    frame: Frame,
    slot_ms: float,
    key_size_bits: int,
) -> None:
    """`key_size_bits` is the largest on any link."""
    names: set[str] = set()
    for index, message_class in enumerate(classes):
        require(
            message_class.name not in names,
            ("classes", index, "name"),
            "an earlier class has this name; rename one",
        )
        names.add(message_class.name)
        _check_class(message_class, horizons[index], ("classes", index), slot_ms)
        most_bits = message_class.key_bits + key_size_bits - 1
        _check_arrivals(message_class.arrivals, horizons[index], index, frame, most_bits)


def check_clock(frame: Frame, classes: int, links: int) -> None:
    slots = frame.slots
    require(slots >= 1, ("duration_s",), f"shorter than one slot; give at least {frame.slot_s:g}")
    most = min(limits.MAX_SLOTS, limits.MAX_TRACE_CELLS // (classes + 2 * (links - 1)))
    on_links = f" on {links} links" if links > 1 else ""
    require(
        slots <= most,
        ("duration_s",),
        f"over the limit of {most:,} slots for {classes} classes{on_links}; "
        "shorten the run and use more seeds, or lengthen slot_ms",
    )


def _check_class(
    message_class: MessageClass, horizon: int, path: FieldPath, slot_ms: float
) -> None:
    require(
        horizon >= 1,
        (*path, "deadline_ms"),
        f"under one slot, so no message could be sent; give at least {slot_ms:g} "
        "or shorten slot_ms",
    )
    require(
        horizon <= limits.MAX_HORIZON_SLOTS,
        (*path, "deadline_ms"),
        f"over the limit of {limits.MAX_HORIZON_SLOTS:,} slots; shorten it or lengthen slot_ms",
    )
    if (aes_bits := message_class.aes_key_bits) is not None:
        require(
            aes_bits <= message_class.key_bits,
            (*path, "aes_key_bits"),
            f"more than key_bits ({message_class.key_bits}); AES is the cheaper mode, "
            "so lower it or leave it out",
        )
        require(
            message_class.aes_handshake_bits <= aes_bits,
            (*path, "aes_handshake_bits"),
            f"more than aes_key_bits ({aes_bits}), of which it is a part; lower it",
        )


def _check_arrivals(
    arrivals: Process, horizon: int, index: int, frame: Frame, bits_each: int
) -> None:
    path = "classes", index
    _check_process(arrivals, frame, (*path, "arrivals"), bits_each)
    require(
        arrivals.usual_peak(frame) <= limits.MAX_MESSAGES_PER_SLOT,
        (*path, "arrivals"),
        f"over the limit of {limits.MAX_MESSAGES_PER_SLOT:,} messages in a slot; lower the traffic",
    )
    require(
        arrivals.mean(frame) * frame.slots * min(horizon, frame.slots) <= 2**61,
        (*path, "arrivals"),
        "the total waiting time could overflow 64 bits; lower the traffic or the deadline",
    )


def _check_process(process: Process, frame: Frame, path: FieldPath, bits_each: int) -> None:
    try:
        process.check(frame)
    except InputError as error:
        raise FieldError(path, str(error)) from error
    require(
        process.mean(frame) * frame.slots * bits_each <= limits.MAX_BITS
        and process.usual_peak(frame) * bits_each <= limits.MAX_BITS,
        path,
        "the run's total would pass 2^53 bits, where counts stop being exact; "
        "count key in larger units or shorten the run",
    )
