import pytest

from tests.docs.pages import CHECKOUT, MANUAL, PAGES, list_anchors, list_relative_links


@pytest.mark.parametrize("page", PAGES)
def test_every_link_and_anchor_resolves(page):
    links = list_relative_links(page)
    assert [path for path, _ in links if not (path.exists() and path.is_relative_to(CHECKOUT.resolve()))] == []
    assert [(path.name, anchor) for path, anchor in links if anchor and anchor not in list_anchors(path)] == []


@pytest.mark.parametrize(("sources", "targets"), [(["README.md"], MANUAL), (["README.md", *MANUAL], PAGES)])
def test_every_page_can_be_reached(sources, targets):
    linked = {path for page in sources for path, _ in list_relative_links(page)}
    assert [page for page in targets if page != "README.md" and (CHECKOUT / page).resolve() not in linked] == []


def test_every_image_is_shown():
    linked = {path for page in PAGES for path, _ in list_relative_links(page)}
    assert [image.name for image in (CHECKOUT / "docs/images").iterdir() if image.resolve() not in linked] == []
