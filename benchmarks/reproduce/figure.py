"""The figure of mean width against subjects in balanced trials."""

from matplotlib.figure import Figure

from benchmarks.reproduce import plan

STYLES = {
    "esi": ("#cc79a7", "v-"),
    "cpt": ("#e69f00", "s-"),
    "ws": ("#009e73", "^-"),
    "spt": ("#0072b2", "o-"),
    "wald": ("#555555", "x--"),
}


def draw_figure(store, path):
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    panels = figure.subplots(1, len(plan.BALANCED_EFFECTS), sharey=True)
    for panel, effects in zip(panels, plan.BALANCED_EFFECTS, strict=True):
        for method, (colour, style) in STYLES.items():
            widths = [
                store.get_numbers(plan.build_balanced(n, effects, method))["width"] for n in plan.BALANCED_SUBJECTS
            ]
            panel.plot(plan.BALANCED_SUBJECTS, widths, style, color=colour, markersize=5, label=method)
        panel.set(title="Stratum effects {} and {}".format(*effects), xlabel="Subjects", xticks=plan.BALANCED_SUBJECTS)
        panel.grid(color="0.9")
        panel.spines[["top", "right"]].set_visible(False)
    panels[0].set(ylabel="Mean width of the 95% interval", ylim=(0, None))
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=len(STYLES), frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130, metadata={"Software": None})
