"""One look for every figure, and one colour for each scheduler throughout."""

import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


# Okabe and Ito's palette and Paul Tol's muted one, both safe for colour-blind readers.
_COLOURS = {
    "fifo": "#999999",
    "priority": "#E69F00",
    "priority-reserve": "#8C510A",
    "priority-aes": "#999933",
    "static-quota": "#CC79A7",
    "key-aware": "#D55E00",
    "dpp-literal": "#56B4E9",
    "dpp": "#0072B2",
    "planner": "#009E73",
    "planner-weighted": "#AA3377",
    "ideal": "#444444",
    "quota-first": "#661100",
    "key-aware-no-forecast": "#DDCC77",
    "key-aware-no-reserve": "#332288",
    "key-aware-no-degradation": "#AA4499",
    "key-aware-wrr": "#88CCEE",
    "key-aware-foreknowledge": "#882255",
    "fifo-foreknowledge": "#666666",
    "priority-foreknowledge": "#B37C00",
    "static-quota-foreknowledge": "#994F7A",
}
_OTHER_COLOURS = ("#332288", "#882255", "#44AA99", "#AA4499", "#117733", "#CC6677")
SERIES_COLOURS = ("#332288", "#44AA99", "#DDCC77", "#CC6677", "#88CCEE", "#882255", "#117733")
BOUND_COLOUR = "#000000"
REGIME_COLOURS = {"degraded": "#FBEFD5", "outage": "#F3C9C2"}
# For names in scripts that Matplotlib's own font lacks: usual fonts of Linux, Windows and macOS.
_FALLBACK_FONTS = (
    *("Noto Sans CJK JP", "Noto Sans CJK SC", "Noto Sans Devanagari", "Noto Sans Thai"),
    *("WenQuanYi Zen Hei", "Droid Sans Fallback"),
    *("Microsoft YaHei", "Yu Gothic", "Malgun Gothic", "Nirmala UI", "Leelawadee UI"),
    *("Arial Unicode MS", "Hiragino Sans"),
)

_SETTINGS: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#E4E4E4",
    "grid.linewidth": 0.6,
    "legend.frameon": False,
    "legend.fontsize": 8,
    "lines.linewidth": 1.4,
    "lines.markersize": 4,
    "errorbar.capsize": 2,
    "pdf.fonttype": 42,
}


def colour_of(policy: str) -> str:
    """The colour of a scheduler. One that is not built in gets a colour from its name."""
    return _COLOURS.get(policy) or _OTHER_COLOURS[zlib.crc32(policy.encode()) % len(_OTHER_COLOURS)]


def plain(text: str) -> str:
    """A user's name as a label: `$` starts no formula, and a leading `_` hides no legend entry."""
    return ("\N{ZERO WIDTH SPACE}" if text.startswith("_") else "") + text.replace("$", r"\$")


@contextmanager
def house_style() -> Iterator[None]:
    """Also a decorator. Unlike `rc_context` it puts back only its own settings, and so not those
    of Jupyter's backend, which starts with the first figure."""
    from matplotlib import font_manager, rcParams

    before: Any = {key: rcParams[key] for key in _SETTINGS} | {
        "font.family": rcParams["font.family"]
    }
    unused = set(font_manager.get_font_names()) - set(before["font.family"])
    rcParams.update(_SETTINGS)
    rcParams["font.family"] = before["font.family"] + [f for f in _FALLBACK_FONTS if f in unused]
    try:
        yield
    finally:
        rcParams.update(before)


def new_figure(width_in: float = 7.0, height_in: float = 3.2) -> "Figure":
    """A figure outside pyplot, which needs no screen and no closing."""
    from matplotlib.figure import Figure

    return Figure(figsize=(width_in, height_in), layout="constrained")


def axes_or_new(ax: "Axes | None") -> "Axes":
    """The given axes, or new pyplot ones, which a notebook or `plt.show()` displays."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    with house_style():
        return pyplot.figure(figsize=(7.0, 3.6), layout="constrained").add_subplot()


def shade_regimes(ax: "Axes", spans: Iterable[tuple[str, int, int]], per_slot: float) -> None:
    """Tint the degraded and outage spans; `per_slot` is a slot's length in the x axis's unit."""
    labelled = set()
    for regime, start, stop in spans:
        if regime in REGIME_COLOURS:
            ax.axvspan(
                start * per_slot,
                stop * per_slot,
                color=REGIME_COLOURS[regime],
                linewidth=0,
                zorder=0,
                label=None if regime in labelled else regime,
            )
            labelled.add(regime)
