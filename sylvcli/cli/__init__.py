"""The `sylv` command. Commands import NumPy and SciPy late, so that help appears at once."""

from __future__ import annotations

import os
import sys
from contextlib import suppress
from importlib import import_module
from typing import Any

import click

from sylvcli import __version__
from sylvcli.cli import launcher, terminal
from sylvcli.errors import InputError

COMMANDS = ("solve", "verify", "info", "export", "plot", "sample")
BAD_INPUT, INTERRUPTED, CLOSED_PIPE = 2, 130, 141


class Commands(click.Group):
    """Finds each command in the module of its name, and turns errors into exit statuses."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, name: str) -> click.Command | None:
        return getattr(import_module(f"sylvcli.cli.{name}"), name) if name in COMMANDS else None

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            with suppress(OSError):  # or Python would report it again as it flushes at exit
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            ctx.exit(CLOSED_PIPE)
        except KeyboardInterrupt:
            ctx.exit(INTERRUPTED)
        except click.UsageError:
            if launcher.rank():  # every process has the same arguments; one message will do
                ctx.exit(BAD_INPUT)
            raise
        except (InputError, MemoryError) as error:
            if not launcher.rank():
                terminal.error(str(error) if isinstance(error, InputError) else "Out of memory.")
            ctx.exit(BAD_INPUT)


def _version(ctx: click.Context, _: click.Parameter, asked: bool) -> None:
    if asked and not ctx.resilient_parsing:
        from sylvcli.kernels import DESCRIPTION

        terminal.out(f"sylv {__version__} ({DESCRIPTION})")
        ctx.exit()


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.option(
    "--version",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_version,
    help="Show the version and which kernels are in use.",
)
def sylv() -> None:
    """Solve large Sylvester and Lyapunov equations, A X + X B = C1 C2', in low-rank form.

    \b
    Example:
      sylv sample heat2d demo --size 100
      sylv solve demo/A.mtx demo/C1.npy
      sylv verify result.h5
    """


def main() -> None:
    # BLAS never gets a second thread from us, so spare it the starting of its pools.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    sylv(prog_name="sylv")
