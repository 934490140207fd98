"""Reads and rewrites the generated parts of a page. Each lies between two comments that name it."""

from pathlib import Path

ROOT = Path(__file__).parents[1]
APPENDIX, IMAGES = ROOT / "docs" / "appendix", ROOT / "docs" / "images"


def read_part(page, name):
    return _split_page(page, name)[1].strip()


def replace_part(page, name, markdown):
    before, _, after = _split_page(page, name)
    page.write_text(f"{before}\n\n{markdown}\n\n{after}", encoding="utf-8")


def read_tables(page, name):
    """Return the tables of the part `name`, each a list of rows. A row is a dict from heading to cell."""
    tables = []
    for paragraph in read_part(page, name).split("\n\n"):
        if paragraph.startswith("|"):
            headings, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in paragraph.splitlines())
            tables.append([dict(zip(headings, row, strict=True)) for row in rows])
    return tables


def _split_page(page, name):
    opening, closing = f"<!-- bench:{name} -->", f"<!-- /bench:{name} -->"
    before, _, rest = page.read_text(encoding="utf-8").partition(opening)
    part, marker, after = rest.partition(closing)
    if not marker:
        raise SystemExit(f"{page} needs the markers {opening} and {closing}")
    return before + opening, part, closing + after
