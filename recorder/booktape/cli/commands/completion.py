from contextlib import suppress

import click

from booktape.cli import options
from booktape.cli.streams import echo


def _complete(context: click.Context, _: click.Parameter, request: tuple[str, str, str, str] | None) -> None:
    """What the scripts call, even those that a user saved long ago. It exits before logging is loaded."""
    if request is None or context.resilient_parsing:
        return
    from booktape.cli.completion import answer

    with suppress(Exception):  # An error would land in the middle of what the user is typing.
        for line in answer(context.find_root(), *request):
            echo(line)
    context.exit()


@click.command("completion")
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"]))
@click.option("--complete", nargs=4, hidden=True, is_eager=True, expose_value=False, callback=_complete)
@options.log_level
def command(shell: str) -> None:
    """Print the script that makes Tab complete commands, venues and markets.

    \b
      bash, in ~/.bashrc:               eval "$(booktape completion bash)"
      zsh, in ~/.zshrc after compinit:  eval "$(booktape completion zsh)"
      fish, in config.fish:             booktape completion fish | source
    """
    from booktape.cli.completion import SCRIPTS

    for line in SCRIPTS[shell].splitlines():
        echo(line)
