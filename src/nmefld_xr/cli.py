"""The ``nmefld`` command. Each command imports what it needs, so that ``--help`` is quick."""

import atexit
import contextlib
import gc
import os
import shutil
import sys
import warnings
from collections.abc import Iterator
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import nmefld_xr
from nmefld_xr.errors import InputError, StoreError

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

StoreArgument = Annotated[
    str,
    Argument(
        metavar="STORE", help="A zarr folder, a zip of one, a .nc file, or a URL such as s3://..."
    ),
]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace what is already there.")]
Workers = Annotated[
    int | None,
    Option(metavar="N", help="Use N processes on this machine, in place of one thread a core."),
]
Scheduler = Annotated[
    str | None,
    Option(metavar="ADDRESS", help="Use a running dask scheduler, such as tcp://node1:8786."),
]


class Quantum(StrEnum):
    none = "none"
    cheap = "cheap"
    all = "all"


def _say(label: str, colour: str, message: object) -> None:
    # Looked up at each call, since a progress bar redirects it.
    print(typer.style(label, colour) if sys.stderr.isatty() else label, message, file=sys.stderr)


@contextlib.contextmanager
def _plain_messages() -> Iterator[None]:
    """Show warnings, and errors of the input or the system, without source lines."""
    seen = set()

    def show(message: Any, *_: Any, **__: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            _say("Warning:", "yellow", message)

    with warnings.catch_warnings():
        warnings.showwarning = show
        try:
            yield
        except KeyboardInterrupt:
            _say("Interrupted.", "yellow", "Repeating a run goes on from where it stopped.")
            raise typer.Exit(130) from None
        except BrokenPipeError:
            raise
        except (InputError, OSError, MemoryError) as error:
            _say("Error:", "red", str(error) or "This machine has too little memory.")
            raise typer.Exit(1) from None


def _version(asked: bool) -> None:
    if asked:
        typer.echo(f"nmefld-xr {nmefld_xr.__version__}")
        raise typer.Exit


@app.callback()
def _overview(
    version: Annotated[
        bool, Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Langevin dynamics of molecules at metals and in junctions, with the memory of the electrons.

    \b
    For a first result, with a table and figures:
      nmefld examples
      nmefld run examples/quickstart.toml --out quickstart.zarr
    """


@app.command()
def run(
    study: Annotated[Path, Argument(metavar="STUDY", help="The study, as a TOML file.")],
    out: Annotated[
        str | None,
        Option(
            "--out",
            "-o",
            metavar="STORE",
            help="A zarr folder or URL. By default the study's name with .zarr, in this folder.",
        ),
    ] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    overwrite: Annotated[
        bool, Option("--overwrite", help="Start afresh, and then replace the store's results.")
    ] = False,
    figures: Annotated[
        bool, Option(help="Draw figures into the folder NAME-figures, beside the store.")
    ] = True,
) -> None:
    """Run a study: forces, trajectories and steady states.

    \b
    A study file, in which a list is swept:
      [model]
      kind = "donor-acceptor"
      delta = 0.1
      phi = [0.0, "0.4 V"]
      [dynamics]
      methods = ["markovian", "non-markovian", "path"]
      trajectories = 500
      duration = "1 ns"    # chosen if left out
      seed = 1

    Bare numbers are in eV and hbar/eV (0.658 fs). A [forces] table with friction = "file.csv" may
    stand in place of [model]. `nmefld examples` copies studies that show every table.

    Repeat the command to resume a run that was killed. Repeat it with more time, trajectories,
    sweep values or methods to extend the store. Any other change is refused.
    """
    with _plain_messages():
        from nmefld_xr import study as commands

        commands.run(study, out or f"{study.stem}.zarr", workers, scheduler, overwrite, figures)


@app.command()
def inspect(
    source: Annotated[
        Path, Argument(metavar="FILE_OR_FOLDER", help="Friction, noise or a potential.")
    ],
    units: Annotated[
        list[str] | None,
        Option(metavar="NAME=UNIT", help="A unit that the file lacks. May be repeated."),
    ] = None,
    columns: Annotated[
        list[str] | None,
        Option(
            metavar="OLD=NEW",
            help="What a column holds. May be repeated. Or all headings, joined by commas.",
        ),
    ] = None,
    components: Annotated[
        list[str] | None, Option(metavar="MODE", help="A mode to keep. May be repeated.")
    ] = None,
    out: Annotated[
        Path | None,
        Option("--out", "-o", metavar="FILE", help="By default NAME-inspect.png, in this folder."),
    ] = None,
    figures: Annotated[bool, Option(help="Draw the data.")] = True,
    overwrite: Overwrite = False,
) -> None:
    """Say what is understood of another program's file or folder, and draw it. Nothing is run."""
    with _plain_messages():
        from nmefld_xr import study as commands

        commands.inspect(
            source, units or [], columns or [], components or [], out, figures, overwrite
        )


@app.command()
def info(
    store: StoreArgument,
    verify: Annotated[
        bool, Option("--verify", help="Read every checksum, even of large or remote arrays.")
    ] = False,
    study: Annotated[bool, Option("--study", help="Print only the stored study file.")] = False,
) -> None:
    """Say what a store holds, and how complete it is.

    The exit status is 1 if a chunk is damaged, or is missing from a finished group.
    """
    with _plain_messages():
        from nmefld_xr import study as commands

        if study:
            typer.echo(commands.study_text(store), nl=False)
        else:
            commands.describe(store, verify)


@app.command()
def plot(
    store: StoreArgument,
    out: Annotated[
        Path | None,
        Option("--out", "-o", metavar="FOLDER", help="By default NAME-figures, in this folder."),
    ] = None,
    overwrite: Annotated[
        bool, Option("--overwrite", help="Replace figures in the folder that --out names.")
    ] = False,
) -> None:
    """Draw the figures of a store's finished groups."""
    with _plain_messages():
        from nmefld_xr import study as commands

        commands.plot(store, out, overwrite)


@app.command()
def export(
    store: StoreArgument,
    out: Annotated[
        Path, Option("--out", "-o", metavar="FILE", help="Ends in .nc for netCDF4, or in .csv.")
    ],
    group: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="One group, such as forces. By default netCDF gets all, and CSV steady_state.",
        ),
    ] = None,
    variable: Annotated[
        list[str] | None, Option(metavar="NAME", help="Only this variable. May be repeated.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Write a store's results as netCDF4 or CSV."""
    with _plain_messages():
        from nmefld_xr import study as commands

        commands.export(store, out, group, variable or [], overwrite)


@app.command()
def paper(
    out: Annotated[Path, Option("--out", "-o", metavar="FOLDER", help="Where the figures go.")],
    trajectories: Annotated[int, Option(metavar="N", help="For each sweep point.")] = 500,
    quantum: Annotated[
        Quantum, Option(help="Which fully quantum benchmark points to compute.")
    ] = Quantum.cheap,
    workers: Workers = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
) -> None:
    """Recompute and redraw the figures of the method's paper.

    The paper is Rudge, Preston, Kosov and Thoss, "A General Non-Markovian Electronic Friction and
    Langevin Dynamics Framework for Nonequilibrium Systems". This takes many minutes.
    """
    with _plain_messages():
        from nmefld_xr.study import cluster
        from nmefld_xr.study.paper import reproduce

        with cluster(workers, scheduler, typer.echo):
            written = reproduce(
                out,
                trajectories=trajectories,
                quantum=quantum.value,
                progress=typer.echo,
                overwrite=overwrite,
            )
        typer.echo(f"Wrote {len(written)} files to {out}.")


@app.command()
def examples(
    folder: Annotated[Path, Argument(metavar="[FOLDER]", help="Where they go.")] = Path("examples"),
    overwrite: Overwrite = False,
) -> None:
    """Copy the example studies and scripts into a folder."""
    package = Path(__file__).parent
    # An editable install leaves them in the checkout.
    source = package / "examples" if (package / "examples").is_dir() else package / "../../examples"
    files = [each for each in sorted(source.rglob("*")) if each.is_file() and each.suffix != ".pyc"]
    copies = {folder / each.relative_to(source): each for each in files}
    with _plain_messages():
        new = [c for c in copies if not c.exists() or c.read_bytes() != copies[c].read_bytes()]
        if not overwrite and (edited := [str(copy) for copy in new if copy.exists()]):
            raise StoreError(f"{', '.join(edited)} would be replaced. Add --overwrite to allow it.")
        for copy in new:
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(copies[copy], copy)
    typer.echo("\n".join(map(str, copies)))


def main() -> None:
    """Run the command line."""
    # dask supplies the threads, so BLAS need not start its own.
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # a terminal may lack Φ and ±
    # Modules and task graphs are many objects and little garbage. Searching them as often as
    # Python would, and again on exit, takes a twentieth of a short study.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    # Having freed one block of this size, glibc keeps smaller ones for NumPy's next temporaries.
    # Otherwise it returns them to the system, and each new one costs its page faults.
    bytes(30 * 2**20)
    app(prog_name="nmefld")


if __name__ == "__main__":
    main()
