"""The README and the evidence page quote the figures that the programs wrote."""

import math
import shutil

import pytest

from benchmarks.page import read_part, read_tables, replace_part
from benchmarks.performance import cells
from benchmarks.performance.record import PAGE, record_machine, record_section
from benchmarks.summary import measurements, plots, sentences


def test_the_quoted_figures_are_the_generated_ones():
    for (page, name), markdown in sentences.render_parts().items():
        assert read_part(page, name) == markdown, f"{page.name} is out of date: run `make evidence`"


@pytest.mark.parametrize(
    ("cell", "expected"),
    [("1,163", 1163), ("1.07 (1.03) †", 1.07), ("95.00%", 95), ("-11.7 (4.2)", -11.7), ("∞", math.inf)],
)
def test_a_cell_is_read_as_its_first_number(cell, expected):
    assert measurements.parse_number(cell) == expected


@pytest.mark.parametrize("seconds", [0.00078, 0.25, 1.5, 1300])
def test_a_time_is_read_back(seconds):
    for cell in (
        cells.format_duration(seconds),
        cells.format_elapsed(seconds, True),
        cells.STOPPED + cells.format_duration(seconds),
    ):
        assert measurements.parse_seconds(cell) == pytest.approx(seconds)


def test_the_benchmarks_cells_read_as_words():
    assert [cells.format_gaps(gaps) for gaps in ((0, 0), (1, 0), (2, 1), None)] == [
        "none",
        "1 below",
        "2 below, 1 above",
        "no witness",
    ]
    assert [cells.format_ratio(value, at_least=True) for value in (0.87, 3.89)] == ["not known", "at least 3.8"]


def test_only_a_section_from_another_machine_names_its_machine(tmp_path):
    page, rows = tmp_path / PAGE.name, [{"Command": "`true`", "Median": ""}]
    shutil.copy(PAGE, page)
    record_machine(page)
    record_section(page, "startup", cells.format_table(rows))
    assert read_tables(page, "startup") == [rows]
    assert "Measured on" not in read_part(page, "startup")
    replace_part(page, "machine", "Measured on another.")
    record_section(page, "startup", cells.format_table(rows))
    assert "Measured on" in read_part(page, "startup")


@pytest.mark.slow
def test_the_plots_can_be_drawn(tmp_path):
    plots.draw_plots(tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["coverage.png", "price.png", "time.png"]
