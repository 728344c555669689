"""`tsad doctor`."""

from typing import Annotated

import typer

from tsad.errors import log


def doctor(
    bench: Annotated[bool, typer.Option("--bench", help="Also time the CPU and each card.")] = False,
) -> None:
    """Show devices and versions, and check every kernel against torch."""
    from tsad.api.doctor import check_kernels, devices, versions

    for title, facts in ("Versions", versions()), ("Devices", devices()):
        print(title, *(f"  {name:<19}{fact}" for name, fact in facts.items()), "", sep="\n")

    print("Kernels, against torch on the CPU", flush=True)
    failed = 0
    for check in check_kernels():
        failed += not check.passed
        place, verdict = f"{check.device} {check.backend}", "ok" if check.passed else "FAILED"
        print(f"  {check.kernel:<19}{place:<15}{verdict:<8}{check.detail}", flush=True)
    if failed:
        log.warning(
            f"{failed} of the checks failed; avoid a failing numba or cuda kernel with --backend torch, "
            "and a card where torch fails with --device cpu"
        )
        raise typer.Exit(1)
    if bench:
        _print_timings()


def _print_timings() -> None:
    from tsad.api.doctor import engines, rows_per_second, workloads

    print("\nRows a second, and the ratio to torch on the CPU")
    print(" " * 21 + "".join(f"{f'{engine.device} {engine.backend}':>22}" for engine in engines()))
    for workload in workloads():
        rates = [rows_per_second(workload, engine) for engine in engines()]
        cells = (f"{rate:>14,.0f}{rate / rates[0]:>7.1f}x" for rate in rates)
        print(f"  {workload.name:<19}" + "".join(cells), flush=True)
