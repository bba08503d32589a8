"""The entry point. Results go to standard output, and all else to standard error."""

import logging
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import click

from rattus_dist.cli import modelling, scheduling
from rattus_dist.errors import RattusError
from rattus_dist.version import __version__

log = logging.getLogger("rattus_dist")


@click.group(
    commands=[
        modelling.demo,
        modelling.train,
        modelling.score,
        modelling.evaluate,
        modelling.show,
        scheduling.retrain,
        scheduling.versions,
        scheduling.rollback,
    ],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="rattus-dist")
def commands() -> None:
    """Estimate who responds to a treatment, locally, on Dask or on Spark."""


def _show_warning(message: Warning | str, *_: Any) -> None:
    log.warning("Warning: %s", message)


def run(arguments: Sequence[str] | None) -> int:
    if not (sys.argv[1:] if arguments is None else arguments):
        usage = click.Context(commands, info_name="rattus-dist", **commands.context_settings)
        click.echo(usage.get_help(), err=True)
        return 2
    handler = logging.StreamHandler(sys.stderr)
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning  # type: ignore[assignment]
            warnings.filterwarnings("ignore", "PySpark does not yet fully support pandas")
            commands.main(arguments, "rattus-dist", standalone_mode=False)
        return 0
    except click.ClickException as error:
        log.error("Error: %s", error.format_message())
        return error.exit_code
    except (RattusError, OSError) as error:
        log.error("Error: %s", " ".join(str(error).splitlines()))
        return 1
    except click.Abort:
        log.error("Interrupted.")
        return 130
    except SystemExit as ended:
        return int(ended.code or 0)
    finally:
        log.removeHandler(handler)


def main(arguments: Sequence[str] | None = None) -> None:
    sys.exit(run(arguments))
