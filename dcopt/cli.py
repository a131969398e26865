"""The `dcopt` command."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

import dcopt
from dcopt.support import console
from dcopt.support.console import Exit

app = console.application(
    """Solve bilinear matrix inequalities, and design controllers with them.

    \b
    Examples:
      dcopt solve problem.json --global
      dcopt control plant.json --objective hinf

    Exit codes: 0 solved, 1 not solved, 2 bad input, 3 infeasible.
    """
)

_CODES = dict.fromkeys(("optimal", "converged", "feasible"), Exit.SOLVED) | {
    "infeasible": Exit.REFUTED
}


@app.command()
def solve(
    files: Annotated[
        list[Path], typer.Argument(metavar="FILE...", help="BMI JSON, SDPA sparse or PENBMI .mat.")
    ],
    globally: Annotated[
        bool, typer.Option("--global", help="Find the global optimum, with a bound.")
    ] = False,
    gap: Annotated[float, typer.Option(help="The relative gap for --global.")] = 1e-3,
    node_limit: Annotated[
        int | None, typer.Option(min=0, metavar="N", help="For --global.")
    ] = None,
    checkpoint: Annotated[
        Path | None, typer.Option(help="Save --global here, and resume from it.")
    ] = None,
    starts: Annotated[
        int, typer.Option(min=1, metavar="N", help="Starting points of a local solve.")
    ] = 1,
    write: Annotated[
        Path | None, typer.Option(metavar="OUT", help="Also save the problem as BMI JSON.")
    ] = None,
    as_json: console.Json = False,
    time_limit: console.TimeLimit = None,
    backend: console.Backend = "auto",
    decomposer: console.DecomposerName = None,
    seed: console.Seed = 0,
    workers: console.Workers = 1,
    scheduler: console.Scheduler = None,
) -> None:
    """Solve a BMI: to a local optimum, or with --global to a certified one.

    \b
    Examples:
      dcopt solve problem.json --starts 8
      dcopt solve problem.json --global --workers 2 --checkpoint search.json
      dcopt solve control1.dat-s --json
    """
    if len(files) > 1 and (write or checkpoint):
        raise dcopt.InputError("--write and --checkpoint take one problem file")
    if not globally and (checkpoint or node_limit is not None):
        raise dcopt.InputError("--checkpoint and --node-limit need --global")
    search = (
        dcopt.GlobalMinimizer(gap=gap, node_limit=node_limit, checkpoint=checkpoint)
        if globally
        else None
    )

    def solve_one(file: Path, show: Callable[[str], None] | None) -> tuple[dict[str, Any], str]:
        bmi = dcopt.read_bmi(file)
        if write is not None:
            dcopt.write_bmi(bmi, write)

        def report(at: dcopt.Iterate) -> None:
            unit = "node" if globally else "step"
            if show is not None:
                show(f"{unit} {at.iteration}, {_figures(at, 'objective', 'bound')}")

        with dcopt.open_executor(workers, scheduler) as executor:
            result = dcopt.solve(
                bmi,
                search=search,
                starts=starts,
                time_limit=time_limit,
                backend=backend,
                decomposer=decomposer or "factored",
                seed=seed,
                workers=workers,
                executor=executor,
                callback=report if show else None,
            )
        point = None if result.point is None else result.point.tolist()
        data = _fields(result, "status objective bound gap iterations message seconds") | {
            "point": point
        }
        lines = [_figures(result, "objective", "bound", "gap")] + [
            f"point: {_row(point or [])}"
        ] * bool(point)
        return data, "\n  ".join(filter(None, lines))

    _for_each(files, solve_one, as_json)


@app.command()
def control(
    files: Annotated[list[Path], typer.Argument(metavar="PLANT...", help="JSON or .mat.")],
    objective: Annotated[
        str, typer.Option(metavar="NAME", help="stabilize, abscissa, h2 or hinf.")
    ] = "stabilize",
    order: Annotated[int, typer.Option(min=0, max=200, metavar="N", help="Controller states.")] = 0,
    discrete: Annotated[
        bool, typer.Option("--discrete", help="Read the plant as discrete in time.")
    ] = False,
    hinf_bound: Annotated[
        float | None, typer.Option(help="A bound on the H-infinity norm, with h2.")
    ] = None,
    pattern: Annotated[
        str | None, typer.Option(metavar="ROWS", help='Free entries of the gain, as "1 0; 0 1".')
    ] = None,
    max_gain: Annotated[
        float | None, typer.Option(min=0, help="A bound on each entry of the gain.")
    ] = None,
    together: Annotated[
        bool, typer.Option("--together", help="One controller for all the plants.")
    ] = False,
    polish: Annotated[
        bool, typer.Option(help="Follow the DC steps with steps in gain space.")
    ] = True,
    as_json: console.Json = False,
    time_limit: console.TimeLimit = 30.0,
    backend: console.Backend = "auto",
    decomposer: console.DecomposerName = None,
    seed: console.Seed = 0,
    workers: console.Workers = 1,
) -> None:
    """Design an output-feedback controller, u = Ky.

    \b
    Examples:
      dcopt control plant.json --objective hinf
      dcopt control plant.mat --objective h2 --order 1 --json
      dcopt control light.json heavy.json --together --pattern "1 0; 0 1"
    """
    rows = pattern and [row.replace(",", " ").split() for row in pattern.split(";")]
    if rows and (len(set(map(len, rows))) > 1 or any(set(row) - {"0", "1"} for row in rows)):
        raise dcopt.InputError('--pattern takes rows of 0 and 1 of one length, such as "1 0; 0 1"')

    def design_one(file: Path, show: Callable[[str], None] | None) -> tuple[dict[str, Any], str]:
        plants = [dcopt.control.read_plant(path) for path in (files if together else [file])]
        result = dcopt.control.design(
            [
                dcopt.control.Plant(**vars(plant) | {"dt": plant.dt or float(discrete)})
                for plant in plants
            ],
            objective,
            order=order,
            pattern=[list(map(int, row)) for row in rows] if rows else None,
            bounds=None if max_gain is None else (-max_gain, max_gain),
            hinf_bound=hinf_bound,
            polish=polish,
            time_limit=time_limit or 0.0,
            backend=backend,
            decomposer=decomposer or "factored",
            seed=seed,
            workers=workers,
            callback=show and (lambda best: show(_figures(best, "value", "abscissa"))),
        )
        gain = None if result.gain is None else result.gain.tolist()
        lyapunov = result.lyapunov and [matrix.tolist() for matrix in result.lyapunov]
        data = _fields(result, "status value abscissa certified_value message seconds")
        lines = [
            _figures(result, "value", "abscissa"),
            *(f"K[{i}]: {_row(row)}" for i, row in enumerate(gain or ())),
        ]
        return data | {"gain": gain, "lyapunov": lyapunov}, "\n  ".join(filter(None, lines))

    _for_each(files[:1] if together else files, design_one, as_json)


def _for_each(
    files: list[Path],
    work: Callable[[Path, Callable[[str], None] | None], tuple[dict[str, Any], str]],
    as_json: bool,
) -> None:
    codes = []
    for file in files:
        try:
            with console.progress(file.name) as show:
                data, details = work(file, show)
        except dcopt.InputError as error:
            codes.append(console.refuse(file, error, as_json))
            continue
        heading = f"{file}: {data['status']} ({data['seconds']:.2f} s)\n  {data['message']}"
        console.emit({"file": str(file), **data}, f"{heading}\n  {details}".rstrip(), as_json)
        codes.append(_CODES.get(data["status"], Exit.UNKNOWN))
        if data["status"] == "interrupted":
            break
    console.finish(codes)


def _fields(source: object, names: str) -> dict[str, Any]:
    return {name: getattr(source, name) for name in names.split()}


def _figures(source: object, *names: str) -> str:
    return ", ".join(
        f"{name} {value:.8g}" for name in names if (value := getattr(source, name)) is not None
    )


def _row(values: list[float]) -> str:
    return "  ".join(f"{value:.10g}" for value in values[:40]) + "  ... (--json has all)" * (
        len(values) > 40
    )


def main() -> None:
    """The entry point."""
    console.run(app)
