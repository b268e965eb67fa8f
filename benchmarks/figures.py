"""The pictures of the comparison."""

import matplotlib.pyplot as plt

COLOURS = {
    "default": "#1f77b4",
    "paper mode": "#9ecae1",
    "abess": "#d9730d",
    "LassoCV": "#7f7f7f",
    "SCAD": "#2ca02c",
    "forward BIC": "#9467bd",
}


def box_plots(runs):
    """The paper's figures: size and prediction error, by ρ, in each of its two settings."""
    figure, axes = plt.subplots(4, 3, figsize=(10, 10), sharex=True, sharey="row")
    panels = [(n, measure) for n in (1000, 60) for measure in ("size", "PE")]
    for row, (n, measure) in zip(axes, panels, strict=True):
        for ax, (rho, part) in zip(row, runs[runs["n"] == n].groupby("rho"), strict=True):
            values = [part.loc[part["method"] == method, measure] for method in COLOURS]
            style = {"patch_artist": True, "medianprops": {"color": "k"}, "sym": "."}
            for box, colour in zip(
                ax.boxplot(values, **style)["boxes"], COLOURS.values(), strict=True
            ):
                box.set_facecolor(colour)
            ax.set_title(f"n = {n}, p = {part['p'].iloc[0]}, ρ = {rho}", size="medium")
            ax.set_xticks(range(1, len(COLOURS) + 1), COLOURS, rotation=35, ha="right")
            if measure == "size":
                ax.axhline(5, color="k", linestyle=":", linewidth=0.8)
        row[0].set(ylabel=measure, yscale="log" if measure == "PE" else "linear")
    figure.tight_layout()
    return figure


def headline(runs):
    """F1 against signal-to-noise in each AR(1) shape."""
    runs = runs[runs["suite"] == "AR(1)"]
    figure, axes = plt.subplots(1, 4, figsize=(10, 3.2), sharey=True, layout="constrained")
    for ax, ((n, p), part) in zip(axes, runs.groupby(["n", "p"]), strict=True):
        scores = part.pivot_table("F1", "snr", "method")
        for method, colour in COLOURS.items():
            ours = method == "default"
            style = {"linewidth": 2.6 if ours else 1.2, "zorder": 2 + ours, "markersize": 3}
            ax.plot(scores[method], "o-", color=colour, label=method, **style)
        ax.set(xscale="log", ylim=(0, 1.03), xlabel="signal-to-noise", title=f"n = {n}, p = {p}")
        ax.set_xticks(scores.index, [f"{snr:g}" for snr in scores.index])
        ax.minorticks_off()
        ax.spines[["top", "right"]].set_visible(False)
    axes[0].set_ylabel("F1 of the selected set")
    handles, labels = axes[0].get_legend_handles_labels()
    labels[0] = "dask-evalue"
    figure.legend(handles, labels, loc="outside upper center", ncols=6, frameon=False)
    return figure
