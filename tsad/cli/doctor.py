"""`tsad doctor`."""

from collections.abc import Iterable

import typer

from tsad.cli.parameters import switch, takes
from tsad.errors import log


@takes(switch("--bench", "Also time the CPU and each card."))
def doctor(bench: bool) -> None:
    """Show devices and versions, and check every kernel against torch."""
    from tsad.doctor import check_kernels, devices, versions

    for title, facts in ("Versions", versions()), ("Devices", devices()):
        print(title, *(f"  {name:<19}{fact}" for name, fact in facts.items()), "", sep="\n")

    print("Kernels, against torch on the CPU", flush=True)
    failed = 0
    for check in check_kernels():
        failed += not check.passed
        place, outcome = f"{check.device} {check.backend}", "ok" if check.passed else "FAILED"
        print(f"  {check.kernel:<19}{place:<15}{outcome:<8}{check.detail}", flush=True)
    if failed:
        log.warning(
            f"{failed} of the checks failed; avoid a failing numba or cuda kernel with --backend torch, "
            "and a card where torch fails with --device cpu"
        )
        raise typer.Exit(1)
    if bench:
        _print_timings()


def _print_timings() -> None:
    """As a Markdown table, which reads well both in a terminal and in a bug report."""
    from tsad.doctor import engines, rows_per_second, workloads

    def show(name: str, cells: Iterable[str]) -> None:
        print(f"| {name:<17} |", *(f"{cell:>20} |" for cell in cells), flush=True)

    print("\nRows a second, and the ratio to torch on the CPU\n")
    show("Work", (f"{engine.device} {engine.backend}" for engine in engines()))
    show("-" * 17, ("-" * 19 + ":" for _ in engines()))
    for workload in workloads():
        rates = [rows_per_second(workload, engine) for engine in engines()]
        show(workload.name, (f"{rate:,.0f} {rate / rates[0]:>6.1f}x" for rate in rates))
