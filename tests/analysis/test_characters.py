"""Symbols and names that a console or a font lacks."""

import io
import sys

import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from matplotlib import font_manager, image, rcParams

from analysis.cli.common import say, tell, terminal
from analysis.report.content import Plot
from analysis.report.writer import save_plot
from lyapunov_qkd.display.tables import Table

NAMED = Plot("named", "", lambda figure: figure.text(0.1, 0.1, "保", size=50), (1, 1))


@pytest.mark.parametrize(
    ("encoding", "interval"), [("cp1252", "±"), ("ascii", r"\N{PLUS-MINUS SIGN}")]
)
def test_a_narrow_console_spells_out_what_it_cannot_show(monkeypatch, encoding, interval):
    console = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    monkeypatch.setattr(sys, "stdout", console)
    monkeypatch.setattr(sys, "stderr", console)
    with terminal():
        say(Table("t", "Delays", [{"λ": float("inf"), "n": 1}, {"λ": 2, "n": 3}]))
        tell("∞ or 1 ± 2")
    *table, note = console.buffer.getvalue().decode(encoding).splitlines()
    assert note == f"\\N{{INFINITY}} or 1 {interval} 2"
    heading, infinite = (
        next(row for row in table if word in row) for word in ("LAMDA", "INFINITY")
    )
    assert len(heading) == len(infinite)


@pytest.fixture
def fonts(monkeypatch):
    """Matplotlib's own font alone, whatever this machine has."""
    manager = font_manager.fontManager
    monkeypatch.setattr(manager, "ttflist", [f for f in manager.ttflist if "DejaVu" in f.name])
    yield manager
    manager._findfont_cached.cache_clear()


def test_a_name_that_no_font_has_gets_a_warning(tmp_path, fonts):
    with pytest.warns(UserWarning, match="4FDD.*missing from font"):
        assert save_plot(NAMED, tmp_path, "named").is_file()


@pytest.mark.parametrize(("family", "own"), [("Microsoft YaHei", []), ("Solid", ["Solid"])])
def test_a_usual_font_or_one_that_the_user_names_is_used(tmp_path, monkeypatch, fonts, family, own):
    monkeypatch.setitem(rcParams, "font.family", ["sans-serif", *own])
    pen = TTGlyphPen(None)
    pen.moveTo((0, 0))
    for corner in (0, 1000), (1000, 1000), (1000, 0):
        pen.lineTo(corner)
    pen.closePath()
    font = FontBuilder(1000)
    font.setupGlyphOrder([".notdef", "solid"])
    font.setupCharacterMap({ord("保"): "solid"})
    font.setupGlyf({".notdef": TTGlyphPen(None).glyph(), "solid": pen.glyph()})
    font.setupHorizontalMetrics({".notdef": (1000, 0), "solid": (1000, 0)})
    font.setupHorizontalHeader(ascent=1000, descent=0)
    font.setupNameTable({"familyName": family, "styleName": "Regular", "psName": "Solid"})
    font.setupOS2()
    font.setupPost()
    font.save(tmp_path / "solid.ttf")
    fonts.addfont(tmp_path / "solid.ttf")
    inked = image.imread(save_plot(NAMED, tmp_path, "named"))[..., 0] < 0.5
    assert inked.mean() == pytest.approx((50 / 72) ** 2, rel=0.05)  # a square of 50 points
