"""Results go to standard output; warnings and the one message of an error to standard error."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

import click

from ..errors import MilestoningError, Terminated

if TYPE_CHECKING:
    from ..analysis.result import Result

Command = Callable[..., None]


def options(*decorators: Callable[[Command], Command]) -> Callable[[Command], Command]:
    return lambda command: functools.reduce(lambda f, add: add(f), reversed(decorators), command)


OUTPUT_OPTIONS = options(
    click.option("--as-published", is_flag=True, help="Use the paper's formulas unchanged."),
    click.option("--json", "as_json", is_flag=True, help="Print one JSON object."),
    click.option("-v", "--verbose", is_flag=True, help="Also print the tables and all notes."),
    click.option("--report", metavar="FILE.html", help="Write a self-contained report."),
    click.option("--plot", metavar="FILE.png", help="Write the plots."),
    click.option("--csv", metavar="FILE.csv", help="Write the table of milestones."),
)


def with_clear_errors(command: Command) -> Command:
    @functools.wraps(command)
    def guarded(**arguments: object) -> None:
        try:
            command(**arguments)
        except BrokenPipeError:
            raise
        except (MilestoningError, OSError) as error:
            from ..views.text import printable

            raise click.ClickException(printable(str(error))) from error
        except MemoryError as error:
            raise click.ClickException(f"there is not enough memory ({error})") from error
        except (KeyboardInterrupt, Terminated) as stop:
            click.echo(
                "\nInterrupted. Finished batches are kept; the same command goes on.", err=True
            )
            raise SystemExit(getattr(stop, "code", 130)) from None

    return guarded


def check_outputs(report: str | None, plot: str | None, csv: str | None) -> None:
    from ..views.export import check_image_name, check_replaceable

    for path in filter(None, (report, csv)):
        check_replaceable(path)
    if plot:
        check_image_name(plot)


def show(
    result: "Result",
    as_json: bool,
    verbose: bool,
    report: str | None,
    plot: str | None,
    csv: str | None,
) -> None:
    """A result without an MFPT is printed as far as it goes, and then fails."""
    from ..views import text

    is_partial = result.mfpt is None
    if as_json:
        click.echo(result.to_json())
    elif verbose or is_partial:
        click.echo(text.full(result._overview, result.milestones))
    else:
        click.echo(text.headline(result._overview))
    for warning in result.warnings[is_partial:]:
        click.echo(f"Warning: {text.printable(warning)}", err=True)
    for path, write in ((report, result.report), (plot, result.plot), (csv, result.to_csv)):
        if path:
            write(path)
            click.echo(f"Wrote {path}", err=True)
    if is_partial:
        raise MilestoningError(result.diagnostics[0].text)
