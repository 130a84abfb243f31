"""Symbols and names that a console or a font lacks."""

import io
import sys

import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from matplotlib import font_manager, image

from analysis.cli.common import say, tell, terminal
from analysis.report import fonts
from analysis.report.content import Plot
from analysis.report.writer import save_plot
from lyapunov_qkd.display.tables import Table
from lyapunov_qkd.errors import InputWarning

NAMED = Plot("named", "", lambda figure: figure.text(0.1, 0.1, "保", size=50), (1, 1))


@pytest.mark.parametrize(("encoding", "interval"), [("cp1252", "±"), ("ascii", "+/-")])
def test_a_narrow_console_spells_out_what_it_cannot_show(monkeypatch, encoding, interval):
    console = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    monkeypatch.setattr(sys, "stdout", console)
    monkeypatch.setattr(sys, "stderr", console)
    with terminal():
        say(Table("t", "Delays", [{"λ": float("inf"), "n": 1}, {"λ": 2, "n": 3}]))
        tell("θ ≥ 1 ± 2 for 保")
    *table, note = console.buffer.getvalue().decode(encoding).splitlines()
    assert note == f"theta >= 1 {interval} 2 for \\u4fdd"
    heading, infinite = (next(row for row in table if word in row) for word in ("lambda", "inf"))
    assert len(heading) == len(infinite)


@pytest.fixture
def installed(monkeypatch):
    paths = []
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: paths)
    monkeypatch.setattr(font_manager.fontManager, "ttflist", [*font_manager.fontManager.ttflist])
    fonts._families_with.cache_clear()
    yield paths
    fonts._families_with.cache_clear()


def test_a_name_that_no_font_has_gets_a_hint(tmp_path, installed):
    (damaged := tmp_path / "damaged.ttf").write_text("no font")
    installed.append(str(damaged))
    with pytest.warns(InputWarning, match="boxes.*install"):
        assert save_plot(NAMED, tmp_path, "named").is_file()


def test_an_installed_font_is_found_and_used(tmp_path, installed):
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
    font.setupNameTable({"familyName": "Solid", "styleName": "Regular", "psName": "Solid"})
    font.setupOS2()
    font.setupPost()
    font.save(tmp_path / "solid.ttf")
    installed.append(str(tmp_path / "solid.ttf"))
    inked = image.imread(save_plot(NAMED, tmp_path, "named"))[..., 0] < 0.5
    assert inked.mean() == pytest.approx((50 / 72) ** 2, rel=0.05)  # a square of 50 points
