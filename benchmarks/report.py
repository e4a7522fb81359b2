"""Turn a run's measurements into a table and charts."""

from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.inversion import BY_POSITION, SHARED
from benchmarks.timing import OURS
from jaxvariates.diagnostics.plots import pyplot

HEADLINE = "float32", "methods"
PANELS = {"families and methods": HEADLINE, SHARED: (SHARED,), BY_POSITION: (BY_POSITION,)}
PEERS = {
    "jax.random": "o",
    "NumPy": "s",
    "SciPy": "D",
    "MKL": "P",
    "TFP": "^",
    "PyTorch": "v",
    "one normal": "x",
}


def number(value: Any) -> str:
    if isinstance(value, str):
        return value
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def markdown(rows: list[dict]) -> list[str]:
    columns = [name for name in dict.fromkeys(name for row in rows for name in row) if name[0] != "_"]
    lines = [
        columns,
        ["---"] * len(columns),
        *([number(row.get(name, "")) for name in columns] for row in rows),
    ]
    return ["| " + " | ".join(line) + " |" for line in lines]


def missed(row: dict) -> str:
    results = row["results"]
    return ", ".join(
        f"{number(goal)}x {peer}"
        for peer, goal in row["targets"].items()
        if peer in results and results[peer]["ratio"] < goal
    )


def line(row: dict) -> dict:
    ours, cells = row["results"][OURS], {"row": row["name"]}
    cells |= {
        "ns": ours["ns"],
        "spread": f"{ours['spread']:.0%}",
        "one core": ours.get("one_core_ns", ""),
        "set-up ms": f"{ours['set_up_s'] * 1e3:.1f}",
    }
    cells["first call s"] = " / ".join(
        f"{r['first_call_s']:.1f}" for name, r in row["results"].items() if name in (OURS, "jax.random")
    )
    for name, result in row["results"].items():
        if name != OURS:
            note = "*" if result["dtype"] == "float64" != ours["dtype"] else ""
            cells[name + (" (inexact)" if "approximate" in name else "")] = (
                f"{number(result['ns'])}{note} ({result['ratio']:.2g}x)"
                if result["ratio"] < 10
                else f"{number(result['ns'])}{note} ({result['ratio']:.0f}x)"
            )
    return cells | {"target missed": missed(row)}


def over(row: dict, peer: str) -> float | None:
    return row["results"][peer]["ratio"] if peer in row["results"] else None


def on_one_core(row: dict, peer: str | None = None) -> float | None:
    """Our speed on one core over a peer's, by default the fastest exact one. A peer keeps its threads."""
    results = row["results"]
    times = [r["ns"] for name, r in results.items() if name != OURS and r["exact"] and peer in (None, name)]
    return min(times) / results[OURS]["one_core_ns"] if times and "one_core_ns" in results[OURS] else None


def _summary(rows: list[dict]) -> list[str]:
    lines = []
    for sections, ratio, text in (
        (HEADLINE, lambda row: over(row, "jax.random"), "float32 families and methods, over `jax.random`"),
        (
            HEADLINE,
            on_one_core,
            "float32 families and methods on one core, over the fastest exact peer of each",
        ),
        (HEADLINE, lambda row: on_one_core(row, "MKL"), "float32 families on one core, over MKL"),
        (("float64",), lambda row: over(row, "NumPy"), "float64 families, over NumPy"),
        (("float64",), lambda row: on_one_core(row, "NumPy"), "float64 families on one core, over NumPy"),
    ):
        if ratios := {row["name"]: r for row in rows if row["section"] in sections and (r := ratio(row))}:
            lost = ", ".join(f"{name} {value:.2f}x" for name, value in ratios.items() if value < 1) or "none"
            lines.append(
                f"- Geometric mean of {len(ratios)} {text}: "
                f"**{np.exp(np.mean(np.log(list(ratios.values())))):.2f}x**. Rows lost: {lost}."
            )
    families = [r for r in rows if r["section"] in ("float32", "float64") and "jax.random" in r["results"]]
    if families:
        late = []
        for row in families:
            ours, peer = (row["results"][who]["first_call_s"] for who in (OURS, "jax.random"))
            if ours > max(0.5, 1.5 * peer):
                late.append(f"{row['section']} {row['name']} {ours / peer:.2f}x")
        lines.append(f"- First calls over 0.5 s and over 1.5x `jax.random`'s: {', '.join(late) or 'none'}.")
    return lines


def table(run: dict) -> str:
    lines = [
        f"# Benchmarks on JAX {run['jax']}",
        "",
        f"Written by `{run['command']}` on {run['hardware']}.",
        "",
    ]
    lines += [
        "Times are median ns a variate. A peer's cell gives its time and how many times faster we are.",
        "Contenders take turns, and each starts once the threads of the one before have gone idle.",
        "Spread is our interquartile range over the median. `*` marks a peer that computes in float64.",
        "MKL makes each of its float64 uniforms from 32 bits. Its default Poisson is approximate.",
        "The first call includes set-up and compilation: ours, then `jax.random`'s.",
        "",
        f"Peers that were missing or did not import: {', '.join(run['missing']) or 'none'}.",
        "",
        *_summary(run["rows"]),
    ]
    for section in dict.fromkeys(row["section"] for row in run["rows"]):
        cells = [line(row) for row in run["rows"] if row["section"] == section]
        order = [
            name for name in dict.fromkeys(name for row in cells for name in row) if name != "target missed"
        ] + ["target missed"]
        lines += [
            "",
            f"## {section.capitalize()}",
            "",
            *markdown([{name: row.get(name, "") for name in order} for row in cells]),
        ]
    for name, study in run["studies"].items():
        lines += [
            "",
            f"## {name.replace('_', ' ').capitalize()}",
            "",
            study["about"],
            "",
            *markdown(study["rows"]),
        ]
    return "\n".join(lines) + "\n"


def _standing(row: dict) -> float:
    return on_one_core(row) or min(r["ratio"] for name, r in row["results"].items() if name != OURS)


def _plot_ratios(axes: Any, rows: list[dict]) -> None:
    """MKL, NumPy and SciPy have one core, so beside them we have one too."""
    for number, (peer, marker) in enumerate(PEERS.items()):
        alone = peer in ("NumPy", "SciPy", "MKL")
        ratios = [(alone and on_one_core(row, peer)) or over(row, peer) for row in rows]
        if points := [(ratio, i) for i, ratio in enumerate(ratios) if ratio]:
            label = peer + ", one core each" * (alone and "one_core_ns" in rows[0]["results"][OURS])
            axes.plot(*zip(*points, strict=True), marker, color=f"C{number}", markersize=4.5, label=label)
    axes.axvline(1, color="black", linewidth=1)
    axes.set(xscale="log", ylim=(-1, len(rows)))
    axes.set_yticks(range(len(rows)), [row["name"] for row in rows], fontsize=8)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.grid(alpha=0.25)


def charts(run: dict, stem: Path) -> None:
    plt = pyplot()
    plt.switch_backend("agg")
    panels = {
        title: rows
        for title, sections in PANELS.items()
        if (rows := sorted((row for row in run["rows"] if row["section"] in sections), key=_standing))
    }
    if heights := [len(rows) + 2 for rows in panels.values()]:
        size = 8, 1.5 + 0.17 * sum(heights)
        figure, column = plt.subplots(
            len(panels), figsize=size, layout="constrained", height_ratios=heights, sharex=True, squeeze=False
        )
        for axes, (title, rows) in zip(column[:, 0], panels.items(), strict=True):
            _plot_ratios(axes, rows)
            axes.set_title(title.capitalize(), fontsize=10)
        marks = {
            label: line
            for axes in column[:, 0]
            for line, label in zip(*axes.get_legend_handles_labels(), strict=True)
        }
        figure.legend(marks.values(), marks, loc="outside upper center", ncols=4, fontsize=8)
        axes.set_xlabel("times faster than the peer (10^6 float32 variates)")
        figure.savefig(f"{stem}.png", dpi=100)
    if "robustness" in run["studies"]:
        figure, axes = plt.subplots(figsize=(9, 4.2), layout="constrained")
        for row in run["studies"]["robustness"]["rows"]:
            axes.semilogx(row["_x"], row["_ns"], ".-", label=row["family"])
        axes.set(xlabel="parameter x", ylabel="ns a variate", ylim=(0, None))
        figure.legend(loc="outside right", fontsize=8)
        figure.savefig(f"{stem}-robustness.png", dpi=100)
