"""The `booktape` command."""

import sys
from importlib import import_module
from pkgutil import iter_modules
from typing import Any

import click

from booktape.cli import commands
from booktape_storage.errors import BooktapeError, UsageError


class _Commands(click.Group):
    """Loads only the subcommand that is asked for, which keeps start-up quick."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self._modules())

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if (module := self._modules().get(cmd_name)) is None:
            return None
        command: click.Command = import_module(f"{commands.__name__}.{module}").command
        return command

    @staticmethod
    def _modules() -> dict[str, str]:
        return {module.name.rstrip("_"): module.name for module in iter_modules(commands.__path__)}

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            raise
        except (BooktapeError, OSError) as error:
            from booktape.logs import redact

            click.echo(f"Error: {redact(str(error))}", err=True)
            sys.exit(2 if isinstance(error, UsageError) else 1)


@click.group(
    cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110}
)
@click.version_option(package_name="booktape", prog_name="booktape")
def main() -> None:
    """Record exchange market data, with proof for every order book.

    New here? Run `booktape demo`.
    """
    for stream in (sys.stdout, sys.stderr):
        # A symbol that the terminal cannot spell must not end the program.
        getattr(stream, "reconfigure", lambda **_: None)(errors="backslashreplace")
