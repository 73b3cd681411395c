"""The `booktape` command."""

import sys
from importlib import import_module
from pkgutil import iter_modules
from typing import Any

import click

from booktape.cli import commands
from booktape.cli.streams import closed_outputs, echo, quiet_on_closed_pipe
from booktape_book.kernel import describe_kernel
from booktape_storage.errors import BooktapeError, UsageError, suggestion

# The sections of --help. Each has its commands in the order in which a user meets them.
_SECTIONS = {
    "Get started": ("demo", "markets", "init", "doctor", "completion"),
    "Collect data": ("record", "status", "import", "backfill"),
    "Read data": ("ls", "book", "trades", "tail", "quality", "report", "export", "serve"),
    "Manage data": ("verify", "build", "archive", "merge", "slice"),
}


class _Commands(click.Group):
    """Loads only the subcommand that is asked for, which keeps start-up quick."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self._modules())

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if (module := self._modules().get(cmd_name)) is None:
            return None
        command: click.Command = import_module(f"{commands.__name__}.{module}").command
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        width = max(map(len, self._modules()))
        for title, names in _SECTIONS.items():
            found = ((name, self.get_command(ctx, name)) for name in names)
            with formatter.section(title):
                # With this limit a long summary is wrapped, and not cut off.
                formatter.write_dl(
                    [(name.ljust(width), each.get_short_help_str(limit=200)) for name, each in found if each]
                )

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        if args[0] not in self._modules() and not args[0].startswith("-") and not ctx.resilient_parsing:
            ctx.fail(f"There is no command {args[0]!r}. {suggestion(args[0], self._modules())}")
        return super().resolve_command(ctx, args)

    @staticmethod
    def _modules() -> dict[str, str]:
        return {module.name.rstrip("_"): module.name for module in iter_modules(commands.__path__)}

    # Click prints in each of these three steps, and would answer a closed pipe with the code of a failure.
    @quiet_on_closed_pipe()
    def main(self, *args: Any, **kwargs: Any) -> Any:
        return super().main(*args, **kwargs)

    @quiet_on_closed_pipe()
    def make_context(self, *args: Any, **kwargs: Any) -> click.Context:
        return super().make_context(*args, **kwargs)

    @quiet_on_closed_pipe()
    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except (BooktapeError, OSError) as error:
            if isinstance(error, BrokenPipeError) and closed_outputs():
                raise
            from booktape.runtime.failures import explain

            for number, line in enumerate(explain(error).split("\n")):
                echo(f"  {line}" if number else f"Error: {line}", err=True)
            sys.exit(2 if isinstance(error, UsageError) else 1)


@click.group(
    cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110}
)
@click.version_option(
    package_name="booktape", message=f"booktape, version %(version)s, with {describe_kernel()}"
)
def main() -> None:
    """Record exchange market data, with proof for every order book.

    New here? Run `booktape demo`.
    """
    for stream in (sys.stdout, sys.stderr):
        # A symbol that the terminal cannot spell must not end the program.
        getattr(stream, "reconfigure", lambda **_: None)(errors="backslashreplace")
