"""The command's options."""

import argparse
from pathlib import Path

from jaxrbm.distributions.quantity import MEASURES
from jaxrbm.files.sweep_file import FAMILIES
from jaxrbm.version import __version__


def _common(parser: argparse.ArgumentParser, plot: bool = True) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON in place of the table")
    parser.add_argument("--csv", action="store_true", help="print CSV in place of the table")
    parser.add_argument(
        "--output", "-o", type=Path, metavar="FILE", help="also write the result to a .json, .csv or .xlsx file"
    )
    if plot:
        parser.add_argument("--plot", type=Path, metavar="FILE", help="write a plot (.png, .pdf or .svg)")
    parser.add_argument("--encoding", help="of the input file, if it is in a code page other than Windows-1252")
    parser.add_argument("--sheet", help="the one sheet of a workbook to read")
    parser.add_argument("--float64", action="store_true", help="compute in double precision")


def _ignore(parser: argparse.ArgumentParser) -> None:
    about = "leave out a table's column, by its heading; give it once for each"
    parser.add_argument("--ignore", action="append", metavar="COLUMN", help=about)


def _sampling(parser: argparse.ArgumentParser, rtol: float) -> None:
    parser.add_argument("--rtol", type=float, help=f"relative half-width of the 95%% interval (default {rtol})")
    parser.add_argument("--atol", type=float, help="absolute half-width, added to the relative one")
    parser.add_argument("--seed", type=int, help="default 0")
    parser.add_argument("--max-seconds", type=float, help="stop then, and report what has been computed")
    _common(parser)


def _resumable(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--checkpoint", type=Path, metavar="FILE", help="keep the work here, and resume from it")
    group = parser.add_argument_group("several hosts")
    group.add_argument("--distributed", action="store_true", help="join the other processes of a Slurm or MPI job")
    group.add_argument("--coordinator", metavar="HOST:PORT", help="or join by hand, with the next two options")
    group.add_argument("--processes", type=int)
    group.add_argument("--process-id", type=int)


def _queues(parser: argparse.ArgumentParser, rtol: float, measure: bool = True) -> None:
    _sampling(parser, rtol)
    _ignore(parser)
    parser.add_argument(
        "--merge", action="store_true", help="treat a shop's products as one class of job, which is rough"
    )
    if measure:
        about = "the time in the Brownian model (default), or as predicted for the real queues"
        parser.add_argument("--measure", choices=("brownian", "predicted"), default="brownian", help=about)


def _simulating(parser: argparse.ArgumentParser) -> None:
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("--simulate", type=float, metavar="EVENTS", help="the simulation's budget (default 3e7)")
    choice.add_argument("--no-simulate", dest="simulate", action="store_const", const=False, help="use no simulation")


def _model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", nargs="?", type=Path, help="a model file")
    _ignore(parser)
    family = parser.add_argument_group("or a built-in family")
    family.add_argument("--family", metavar="NAME", help=", ".join(FAMILIES))
    family.add_argument("--dim", type=int, help="stations (symmetric, dai-zhang)")
    for name, owner in (
        ("beta", "symmetric"),
        ("rho", "symmetric"),
        ("drift", "one-dimensional"),
        ("variance", "one-dimensional"),
    ):
        family.add_argument(f"--{name}", type=float, help=f"({owner})")


def _estimate(parser: argparse.ArgumentParser) -> None:
    _model(parser)
    what = parser.add_argument_group("what to estimate (default: every station's mean)")
    choice = what.add_mutually_exclusive_group()
    choice.add_argument("--station", help="one station, by name or by index from 0")
    choice.add_argument("--total", action="store_true", help="the sum over stations")
    kind = what.add_mutually_exclusive_group()
    kind.add_argument("--tail", type=float, nargs="+", metavar="T", help="P(X > T), for the station or else the total")
    kind.add_argument("--quantiles", "--quantile", type=float, nargs="+", metavar="Q")
    kind.add_argument("--histogram", type=int, metavar="BINS")
    what.add_argument("--measure", choices=MEASURES, help="of a network's station, in place of its Brownian state")
    what.add_argument("--at", type=float, nargs="+", metavar="TIME", help="at these times from an empty start")
    parser.add_argument("--method", choices=("adaptive", "paper"), default="adaptive")
    paper = parser.add_argument_group("settings of --method paper")
    for name, convert in (
        ("epsilon", float),
        ("gamma", float),
        ("T", float),
        ("L", int),
        ("N", int),
        ("y0", float),
        ("k1", float),
    ):
        paper.add_argument(f"--{name}", type=convert)
    _sampling(parser, 0.01)
    _resumable(parser)


def _sweep_plot(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("a plot: lines for one parameter, heat maps for two")
    group.add_argument("--plot", type=Path, metavar="FILE", help="write it (.png, .pdf or .svg)")
    group.add_argument("--plot-column", metavar="NAME", help="the column to draw (default value)")
    group.add_argument("--plot-x", metavar="NAME", help="the parameter along the lines")
    group.add_argument("--plot-y", metavar="NAME", help="with --plot-x, the other side of a heat map")
    group.add_argument("--plot-where", action="append", metavar="NAME=VALUE", help="keep only these rows")


def _benchmark(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--dim", type=int, help="default 200")
    parser.add_argument("--seconds", type=float, help="for each line (default 1)")
    full = parser.add_argument_group("or the full benchmark")
    about = "check jobs against exact values, time them beside the CPU, and try compiler options"
    full.add_argument("--full", action="store_true", help=about)
    full.add_argument("--max-seconds", type=float, help="skip what does not fit in this time (default 450)")
    full.add_argument("--output", "-o", type=Path, metavar="FILE", help="default jaxrbm-benchmark.json")


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="jaxrbm",
        description="Steady states of reflected Brownian motion and queueing networks.",
        epilog="Exit status: 0 a result was printed (see whether it converged), 2 bad input, 1 another failure.",
    )
    top.add_argument("--version", action="version", version=f"jaxrbm {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, file: str | None = None) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if file:
            sub.add_argument("file", type=Path, help=file)
        return sub

    network = "a network or a shop in TOML, JSON, CSV, .xlsx or .npz"
    analyze = command("analyze", "waits, queue lengths and the bottleneck of a network", network)
    analyze.add_argument("--within", metavar="T", help="also give the share of jobs that wait no longer than T")
    analyze.add_argument("--percentile", type=float, metavar="P", help="also give the wait that P percent stay within")
    analyze.add_argument(
        "--population",
        metavar="FIRST:LAST[:STEP]",
        help="for a closed network, give the throughput at these numbers of jobs",
    )
    analyze.add_argument("--diagram", type=Path, metavar="FILE", help="draw the network (.png, .pdf or .svg)")
    _queues(analyze, 0.01, measure=False)
    _simulating(analyze)
    _resumable(analyze)
    _queues(command("sensitivity", "rank what 1 percent on each rate, variability or route does", network), 0.05)
    optimize = command("optimize", "share a budget of capacity, or find the least that meets a service level", network)
    goal = optimize.add_mutually_exclusive_group(required=True)
    goal.add_argument(
        "--within", metavar="T", help="find the least capacity at which --share of the waits are within T"
    )
    goal.add_argument(
        "--budget",
        help="total capacity in jobs a unit of time, or a share of today's such as 110%%",
    )
    optimize.add_argument(
        "--price",
        action="append",
        default=[],
        metavar="STATION=PRICE",
        help="of a unit of capacity (default 1)",
    )
    optimize.add_argument("--share", help="of the visits to each station, for --within (default 95%%)")
    optimize.add_argument("--steps", type=int, help="default 60, or with --within until the search no longer gains")
    optimize.add_argument("--save", type=Path, metavar="FILE", help="write the improved network")
    _queues(optimize, 0.01)
    _simulating(optimize)
    _resumable(optimize)
    _estimate(command("estimate", "expectations of an RBM, in the long run or at given times"))
    _model(sample := command("sample", "independent draws from the stationary law"))
    sample.add_argument("-n", "--n", type=int, default=1000, help="how many (default 1000)")
    sample.add_argument("--rtol", type=float, help="the relative bias allowed in each marginal (default 0.02)")
    sample.add_argument("--seed", type=int, help="default 0")
    _common(sample)
    sweep = command("sweep", "run a grid of models and replications", "a sweep in TOML or JSON")
    sweep.add_argument("--shard", metavar="I/N", help="run the I-th of N parts, counted from 0")
    _common(sweep, plot=False)
    _sweep_plot(sweep)
    _ignore(sweep)
    _resumable(sweep)
    merge = command("merge", "join the parts of a sharded sweep")
    merge.add_argument("parts", nargs="+", type=Path, help="the JSON files that the shards wrote")
    merge.add_argument("--partial", action="store_true", help="allow jobs to be missing")
    _common(merge, plot=False)
    _sweep_plot(merge)
    check = command("check", "print a model as it was understood, and what was left unused", network)
    check.add_argument("--encoding", help="of a text file, if it is not UTF-8 or Windows-1252")
    check.add_argument("--sheet", help="the one sheet of a workbook to read")
    _ignore(check)
    template = command("template", "write a filled-in model to start from")
    template.add_argument("new", type=Path, metavar="FILE", help="a new .xlsx, .csv or .toml file")
    template.add_argument("--shop", action="store_true", help="with products and their steps, in place of stations")
    benchmark = command("benchmark", "measure this device's throughput, and a GPU's beside the CPU's")
    _benchmark(benchmark)
    for sub in (check, benchmark, command("info", "versions, devices and the compilation cache")):
        sub.add_argument("--json", action="store_true", help="print JSON")
    return top
