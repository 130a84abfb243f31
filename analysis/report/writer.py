"""Writing `report.html`, which needs no other file and no network."""

import base64
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import jinja2

from analysis.report.content import Heading, Opening, Plot, Section
from analysis.report.output import file_stem, output_folder, to_json, write_csv, write_text, writing
from analysis.workers.pool import Pool
from lyapunov_qkd.display.style import house_style, new_figure
from lyapunov_qkd.display.tables import Table

REPORT_FILES = ("report.html", "manifest.json")
_DPI = 160


def write_report(
    folder: Path,
    title: str,
    subtitle: str,
    sections: Sequence[Section],
    manifest: Mapping[str, Any],
    notes: Sequence[str] = (),
    opening: Opening | None = None,
    pool: Pool | None = None,
) -> None:
    """Fill `folder` (see `output_folder`). `notes` tell of rules applied to the input."""
    parts = [part for section in sections for part in section.body if not isinstance(part, str)]
    parts += (
        [plot for plot in opening.plots if not any(plot is part for part in parts)]
        if opening
        else []
    )
    stems = _unique_stems(parts)
    plots = [part for part in parts if isinstance(part, Plot)]
    with nullcontext(pool) if pool else Pool(1, caller_works=True) as artists:
        images = _draw(plots, folder / "figures", stems, artists)
    for part in parts:
        if isinstance(part, Table):
            (folder / "tables").mkdir(exist_ok=True)
            write_csv(part.frame(), folder / "tables" / f"{stems[id(part)]}.csv")
            write_text(folder / "tables" / f"{stems[id(part)]}.tex", part.to_latex())
    for section in sections:
        for name, text in section.files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            write_text(folder / name, text)
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("analysis", "report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = environment.get_template("report.html.j2").render(
        title=title,
        subtitle=subtitle,
        sections=sections,
        notes=[*manifest.get("caveats", ()), *notes],
        opening=opening,
        descriptions=manifest.get("descriptions", ()),
        files_read=manifest.get("files_read", ()),
        versions=manifest.get("versions", {}),
        stem_of=lambda part: stems[id(part)],
        image_of=lambda part: images.get(id(part)),
        is_heading=lambda part: isinstance(part, Heading),
        is_prose=Table.is_prose,
    )
    write_text(folder / "report.html", page)
    write_text(folder / "manifest.json", to_json(manifest))


@contextmanager
def optional_report(out: Path | None) -> Iterator[Callable[..., None]]:
    """`write_report` bound to a safe output folder, or a function that does nothing."""
    if out is None:
        yield lambda *_: None
    else:
        with output_folder(out, REPORT_FILES) as folder:
            yield partial(write_report, folder)


def _draw(
    plots: Sequence[Plot], folder: Path, stems: Mapping[int, str], pool: Pool
) -> dict[int, str]:
    """Each plot's PNG as text, by the plot's id."""
    tasks = {id(p): pool.submit(partial(save_plot, p, folder, stems[id(p)])) for p in plots}
    pool.finish(tasks.values(), "Drawing the report")
    return {key: base64.b64encode(t.result().read_bytes()).decode() for key, t in tasks.items()}


def save_plot(plot: Plot, folder: Path, stem: str) -> Path:
    """Draw a plot as PNG and PDF; returns the PNG's path."""
    folder.mkdir(parents=True, exist_ok=True)
    with house_style():
        figure = new_figure(*plot.size_in)
        figure.set_dpi(_DPI)
        plot.draw(figure)
        if figure.axes and (layout := figure.get_layout_engine()):  # with it, saving draws twice
            layout.execute(figure)
            figure.set_layout_engine(None)
        with writing(folder / f"{stem}.png") as png:
            figure.savefig(png, dpi=_DPI)
        with writing(folder / f"{stem}.pdf") as pdf:
            figure.savefig(pdf, metadata={"CreationDate": None})
    return png


def _unique_stems(parts: Sequence[Table | Plot]) -> dict[int, str]:
    stems, taken = {}, set()
    for part in parts:
        stem, copy = file_stem(part.name), 1
        while (type(part), stem.lower()) in taken:
            stem = f"{file_stem(part.name)}-{(copy := copy + 1)}"
        taken.add((type(part), stem.lower()))
        stems[id(part)] = stem
    return stems
