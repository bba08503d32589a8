"""The entry point. Results go to standard output, and all else to standard error."""

import gc
import logging
import os
import stat
import sys
import traceback
import warnings
from collections.abc import Sequence
from typing import Any

import click

from rattus_dist.cli import modelling, scheduling, training
from rattus_dist.errors import RattusError
from rattus_dist.progress import TIME_FORMAT
from rattus_dist.version import __version__

log = logging.getLogger("rattus_dist")


@click.group(
    commands=[
        modelling.demo,
        training.decide,
        training.train,
        modelling.score,
        modelling.evaluate,
        modelling.show,
        modelling.export,
        modelling.compile_,
        scheduling.retrain,
        scheduling.versions,
        scheduling.rollback,
        scheduling.release,
    ],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="rattus-dist")
def commands() -> None:
    """Estimate who responds to a treatment, locally, on Dask or on Spark."""


def _show_warning(message: Warning | str, *_: Any) -> None:
    log.warning("Warning: %s", message)


def _is_logged(is_job: bool) -> bool:
    """Whether standard error is a file or, for the scheduled job, anything but a terminal."""
    try:
        is_file = stat.S_ISREG(os.fstat(sys.stderr.fileno()).st_mode)
    except (OSError, ValueError):
        return False
    return is_file or (is_job and not sys.stderr.isatty())


def run(arguments: Sequence[str] | None) -> int:
    if not (sys.argv[1:] if arguments is None else arguments):
        usage = click.Context(commands, info_name="rattus-dist", **commands.context_settings)
        click.echo(usage.get_help(), err=True)
        return 2
    handler = logging.StreamHandler(sys.stderr)
    if _is_logged("retrain" in (sys.argv[1:] if arguments is None else arguments)[:1]):
        handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", TIME_FORMAT))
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
    except Exception:  # Another library's message may hold a secret, which the log takes out.
        log.error("%s", traceback.format_exc().rstrip())
        return 1
    finally:
        log.removeHandler(handler)


def main(arguments: Sequence[str] | None = None) -> None:
    # Imports make a million objects that live to the end. Looking for garbage among them, and
    # again on exit, would take a tenth of a short command.
    gc.set_threshold(200_000)
    code = run(arguments)
    gc.freeze()
    sys.exit(code)
