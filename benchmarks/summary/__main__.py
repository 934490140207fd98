"""Redraws the evidence page's plots and figures, and the README's, from the tables in docs/appendix/."""

from benchmarks.page import IMAGES, replace_part
from benchmarks.summary import plots, sentences

if __name__ == "__main__":
    plots.draw_plots(IMAGES)
    for (page, name), markdown in sentences.render_parts().items():
        replace_part(page, name, markdown)
    print("Wrote docs/evidence.md, its plots and the README's figures")
