"""The picture in docs/benchmarks.md."""

import matplotlib

matplotlib.use("svg")
from matplotlib import pyplot


def _curve(plan):
    rate = plan["traffic"]["bytesPerSecond"]  # the cluster is flat, so the cost is the bytes that leave a node
    points = plan["curve"][:: 1 + len(plan["curve"]) // 150] + plan["curve"][-1:]
    return [p["evictions"] for p in points], [100 * (1 - (plan["before"]["cost"] - p["gain"]) / rate) for p in points]


def draw(runs, others, file):
    matplotlib.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "podgravity", "font.size": 9})
    figure, both = pyplot.subplots(1, 2, figsize=(9, 3.6), sharey=True, layout="constrained")
    for column, (axes, routing) in enumerate(zip(both, ("Balanced", "Even"))):
        own = [results for (kind, _), results in runs.items() if kind == routing]
        for index, (name, colour) in enumerate((("Full", "#0a7d69"), ("Classic", "#8793a0"))):
            axes.plot(*_curve(own[-1][index]["plan"]), color=colour, label=f"{name}, step by step")
        ends = [full["evictions"] for full, _ in own], [100 * full["onNode"] for full, _ in own]
        axes.plot(*ends, "o", color="#0a7d69", label="Full, planned for that budget")
        for name, marker, label in (("Published", "s", "Published placements"), ("METIS", "^", "METIS")):
            chosen = [scores for key, scores in others.items() if key.startswith(name)]
            axes.plot([s[2] for s in chosen], [100 * s[column] for s in chosen], marker, color="#b7791f", label=label)
        axes.set(title=f"{routing} routing", xlabel="Evictions", ylim=(0, 100), xlim=(0, 3600))
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(axis="y", alpha=0.3)
    both[0].set_ylabel("Traffic that stays on its node, %")
    both[1].legend(frameon=False, loc="upper left", ncols=2)
    figure.savefig(file, metadata={"Date": None, "Creator": None, "Type": None, "Format": None})
