"""Turn a run's measurements into a table and charts."""

from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.timing import OURS
from jaxvariates.diagnostics.plots import pyplot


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


def over_fastest_peer(row: dict) -> float:
    return min(r["ratio"] for name, r in row["results"].items() if name != OURS and r["exact"])


def _summary(rows: list[dict]) -> list[str]:
    lines = []
    for sections, ratio, text in (
        (
            ("float32", "methods"),
            over_fastest_peer,
            "float32 families and methods, over the fastest exact peer of each row",
        ),
        (("float64",), lambda row: row["results"]["NumPy"]["ratio"], "float64 families, over NumPy"),
    ):
        if ratios := {row["name"]: ratio(row) for row in rows if row["section"] in sections}:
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
        "Spread is our interquartile range over the median. `*` marks a peer that computes in float64.",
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


def charts(run: dict, stem: Path) -> None:
    plt = pyplot()
    plt.switch_backend("agg")
    if rows := sorted(
        (row for row in run["rows"] if row["section"] in ("float32", "methods")), key=over_fastest_peer
    ):
        figure, axes = plt.subplots(figsize=(8, 1.5 + 0.17 * len(rows)), layout="constrained")
        for peer, marker in zip(("jax.random", "NumPy", "SciPy", "TFP", "PyTorch"), "osD^v", strict=True):
            points = [
                (row["results"][peer]["ratio"], i) for i, row in enumerate(rows) if peer in row["results"]
            ]
            if points:
                axes.plot(*zip(*points, strict=True), marker, markersize=4.5, label=peer)
        axes.axvline(1, color="black", linewidth=1)
        axes.set(
            xscale="log", xlabel="times faster than the peer (10^6 float32 variates)", ylim=(-1, len(rows))
        )
        axes.set_yticks(range(len(rows)), [row["name"] for row in rows], fontsize=8)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.grid(alpha=0.25)
        axes.legend(loc="lower right")
        figure.savefig(f"{stem}.png", dpi=100)
    if "robustness" in run["studies"]:
        figure, axes = plt.subplots(figsize=(9, 4.2), layout="constrained")
        for row in run["studies"]["robustness"]["rows"]:
            axes.semilogx(row["_x"], row["_ns"], ".-", label=row["family"])
        axes.set(xlabel="parameter x", ylabel="ns a variate", ylim=(0, None))
        figure.legend(loc="outside right", fontsize=8)
        figure.savefig(f"{stem}-robustness.png", dpi=100)
