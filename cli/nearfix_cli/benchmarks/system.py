"""`nearfix bench system`: the services as real processes, with durable writes and priors."""

from typing import Annotated

import typer


def system(
    seconds: Annotated[
        int, typer.Option(min=1, max=3600, help="How long to run at full load. 600 shows whether memory is flat.")
    ] = 30,
    latency_seconds: Annotated[
        int, typer.Option(min=0, max=3600, help="How long to measure latency at 20 fixes a second.")
    ] = 30,
    stations: Annotated[
        list[int] | None,
        typer.Option(min=2, max=64, help="How many stations; 4 if left out. Repeat it to compare the cost of a fix."),
    ] = None,
    users: Annotated[
        list[int] | None,
        typer.Option(min=1, max=10_000, help="How many users take turns; 8 if left out. Repeat it likewise."),
    ] = None,
) -> None:
    """Measure the throughput, latency, memory and cost per fix of fusion and its stations, as local processes."""
    import itertools
    import tempfile
    from pathlib import Path

    import numpy as np

    from nearfix_cli.benchmarks.hardware import describe_hardware
    from nearfix_cli.benchmarks.load import DEADLINE_PER_STATION, LATENCY_RATE, RETENTION_SECONDS, Load
    from nearfix_cli.terminal import unwinding_on_termination

    print(describe_hardware())
    costs: dict[tuple[int, int], tuple[float, float]] = {}
    for count, user_count in itertools.product(stations or [4], users or [8]):
        print(f"\nFusion and {count} stations of 256 antennas, with {user_count} users")
        _line("Storage", f"SQLite under {tempfile.gettempdir()}")
        _line("Settings", f"deadline {DEADLINE_PER_STATION * count:g} s, retention {RETENTION_SECONDS} s")
        with (
            unwinding_on_termination(),
            tempfile.TemporaryDirectory(prefix="nearfix-") as folder,
            Load(count, user_count, Path(folder)) as load,
        ):
            latencies = load.latencies(latency_seconds) if latency_seconds else []
            run = load.saturate(seconds)
        if latencies:
            median, tail = np.percentile(latencies, [50, 99]) * 1e3
            _line("Latency", f"median {median:.1f} ms, 99th percentile {tail:.1f} ms")
            _line(
                "", f"{len(latencies)} fixes at {LATENCY_RATE} a second, from posting the last snapshot to the stream"
            )
        _line("Throughput", f"{run.fixes / run.seconds:.0f} fixes a second")
        _line("", f"{run.fixes} complete fixes in {run.seconds:.1f} s, {run.revisions / run.fixes:.2f} revisions each")
        _line("", f"{run.paged.refined:.2f} refinements a channel read; median error {1e3 * run.error:.2f} mm")
        if run.station_cpu:  # the processes report these only on Linux
            station, fusion = 1e3 * run.station_cpu / run.fixes, 1e3 * run.fusion_cpu / run.fixes
            cost, alone = station + fusion, 1e3 * run.alone
            costs[count, user_count] = cost, run.memory[-1]
            _line("CPU per fix", f"{cost:.2f} ms: stations {count} × {station / count:.2f}, fusion {fusion:.2f}")
            _line("Overhead", f"{cost / alone:.1f} times the {alone:.2f} ms of a fix in one process")
            paged, singly = ((cost + 1e3 * reading.cpu) / alone for reading in (run.paged, run.singly))
            pages = f"binary pages of {run.paged.per_request:.0f}"
            _line("", f"{paged:.1f} times with every channel refined and read, in {pages}")
            _line("", f"{singly:.1f} times with each read by itself, as JSON")
            _line("", f"sending the load takes {1e3 * run.driver_cpu / run.fixes:.2f} ms more")
            _line("Memory", ", ".join(f"{size / 1e6:.0f}" for size in run.memory) + " MB")
            _line("", f"all {count + 1} processes, at equal steps through the run")
    if costs:
        compare_runs(costs)


def compare_runs(costs: dict[tuple[int, int], tuple[float, float]]) -> None:
    """Print the growth from the smallest run. `costs` has each run's CPU and memory, by its stations and users."""
    few = min(costs)
    for axis, what in enumerate(("stations", "users")):
        many = max(sizes for sizes in costs if sizes[1 - axis] == few[1 - axis])
        if many != few:
            cpu, memory = (large / small for large, small in zip(costs[many], costs[few], strict=True))
            growth = f"{cpu:.1f} times the CPU per fix, and {memory:.2f} times the memory"
            print(f"\n{many[axis] / few[axis]:g} times the {what} take {growth}.")


def _line(label: str, text: str) -> None:
    print(f"  {label:<12} {text}", flush=True)
