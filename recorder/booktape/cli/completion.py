"""What Tab offers. It reads only local folders, and loads no Arrow.

Click's own scripts will not do: bash splits a market at its colon, and a venue's colon must get no space.
An argument is known by its metavar, so a new command's MARKET is completed without further code.
"""

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import dropwhile, pairwise
from pathlib import Path

import click
import orjson
from click.shell_completion import CompletionItem, ShellComplete, split_arg_string

from booktape_book.channels import BOOK, CHANNELS, ROW_EVENTS
from booktape_book.markets import NO_SYMBOL, decode_symbol
from booktape_storage.files.layout import BACKFILL, JOURNAL, MANIFESTS, STATUS_FILE, default_data, local_path

# Each passes the line up to the cursor, the whole line, and for bash the text that it will replace.
# The answer's first line is `dir`, `file` or `plain`, and the words follow.
SCRIPTS = {
    "bash": r"""_booktape() {
    local lines
    mapfile -t lines < <("${1/#\~\//$HOME/}" completion --complete bash \
        "${COMP_LINE:0:COMP_POINT}" "$COMP_LINE" "$2" 2>/dev/null)
    COMPREPLY=("${lines[@]:1}")
    case ${lines[0]-} in
        dir) compopt -o dirnames ;;
        file) compopt -o default ;;
        *) if [[ ${COMPREPLY[0]-} == *: ]]; then compopt -o nospace; fi ;;
    esac
}
complete -F _booktape booktape
""",
    "zsh": r"""#compdef booktape
_booktape() {
    local -a lines
    lines=("${(@f)$(${~words[1]} completion --complete zsh "${words[1,CURRENT]}" "$words" "" 2>/dev/null)}")
    case $lines[1] in
        dir) compset -P '--*='; _files -/ ;;
        file) compset -P '--*='; _files ;;
        plain)
            shift lines
            compadd -M 'm:{a-zA-Z}={A-Za-z}' -S '' -- ${(M)lines:#*:}
            compadd -M 'm:{a-zA-Z}={A-Za-z}' -- ${lines:#*:}
            (( compstate[nmatches] )) ;;
    esac
}
if [[ $zsh_eval_context[-1] == loadautofunc ]]; then _booktape "$@"; else compdef _booktape booktape; fi
""",
    "fish": r"""function __booktape_complete
    set -l program (commandline -opc)[1]
    type -q -- $program; or return
    set -l typed (commandline -cp | string collect)
    set -l whole (commandline -p | string collect)
    set -l lines ($program completion --complete fish "$typed" "$whole" "" 2>/dev/null)
    switch "$lines[1]"
        case dir
            __fish_complete_directories (commandline -ct)
        case file
            __fish_complete_path (commandline -ct)
        case plain
            string join \n -- $lines[2..]
    end
end
complete --command booktape --no-files --arguments '(__booktape_complete)'
""",
}

_PATHS = {"DIR": "dir", "SRC": "dir", "DEST": "dir", "NEW": "dir", "FILE": "file", "PATH": "file"}
_LISTS = {"--channels": tuple(CHANNELS), "--tables": (BOOK.table, *ROW_EVENTS)}
_SPECIAL_IN_BASH = re.compile(r"[^\w@%+=:,./-]")


def answer(root: click.Context, shell: str, typed: str, whole: str, replaced: str) -> list[str]:
    *before, word = _words(typed)
    arguments = list(dropwhile(re.compile(r"\w+=").match, before))[1:]
    assert isinstance(root.command, click.Group)
    if arguments and (command := root.command.get_command(root, arguments[0])):
        for parameter in command.params:
            offer = partial(_offer, parameter, _data_folders(_words(whole)))
            parameter.shell_complete = offer  # type: ignore[method-assign]
    items = ShellComplete(root.command, {}, "booktape", "").get_completions(arguments, word)
    if items and items[0].type != "plain":
        return [items[0].type]
    option = word[: word.find("=") + 1] if word.startswith("-") else ""
    found = [option + item.value for item in items if item.value.isprintable()]
    return ["plain", *(_for_bash(found, typed, word, replaced) if shell == "bash" else found)]


def _words(line: str) -> list[str]:
    """The last is the one being typed, which is empty after a space."""
    *before, last = split_arg_string(f"{line}\0")
    return [*before, last.removesuffix("\0")]


def _for_bash(found: list[str], typed: str, word: str, replaced: str) -> list[str]:
    """Bash replaces only what follows the last colon or open quote, and escapes nothing."""
    kept = max(len(word) - len(_words(replaced)[-1]), 0)
    if typed.removesuffix(replaced).endswith(("'", '"')):
        return [text[kept:] for text in found if not re.search(r"""['"$`\\!]""", text)]
    return [_SPECIAL_IN_BASH.sub(r"\\\g<0>", text[kept:]) for text in found]


def _data_folders(words: Sequence[str]) -> list[str]:
    """From the whole line, because --data often follows the market."""
    named = [value for flag, value in pairwise(words) if flag == "--data"]
    named += [word.removeprefix("--data=") for word in words if word.startswith("--data=")]
    return [folder for folder in map(os.path.expandvars, named) if folder] or [default_data()]


def _offer(
    parameter: click.Parameter, folders: Sequence[str], ctx: click.Context, incomplete: str
) -> list[CompletionItem]:
    kind, flag = (parameter.metavar or parameter.human_readable_name).strip("[]."), parameter.opts[-1]
    choices: Iterable[str]
    if kind in _PATHS:
        return [CompletionItem(incomplete, _PATHS[kind])]
    if kind == "MARKET":
        choices = {market for folder in folders for market in _markets_in(folder)}
        # A command that connects to venues can take markets that were never recorded.
        if ":" not in incomplete and any("--rest-url" in other.opts for other in ctx.command.params):
            choices = [f"{venue}:" for venue in _venues()]
    elif kind == "VENUE" or flag == "--venue":
        choices = _venues()
    elif kind == "TIME":
        choices = ("now", "today", "yesterday")
    elif flag in _LISTS:
        given = incomplete.split(",")[:-1]
        choices = (",".join([*given, name]) for name in _LISTS[flag] if name not in given)
    else:
        return parameter.type.shell_complete(ctx, parameter, incomplete)
    return [CompletionItem(text) for text in sorted(choices) if text.lower().startswith(incomplete.lower())]


def _venues() -> list[str]:
    from booktape.venues import venue_ids

    return venue_ids()


def _markets_in(folder: str) -> Iterator[str]:
    if "://" in folder:
        return
    root = local_path(folder)
    for venue in (*root.glob("[!.]*/venue=*"), *root.glob(f"{BACKFILL}/{MANIFESTS}/venue=*")):
        for name in _names(venue):
            if name.startswith("symbol=") and (symbol := name.removeprefix("symbol=")) != NO_SYMBOL:
                yield f"{venue.name.removeprefix('venue=')}:{decode_symbol(symbol)}"
    # A new recording has no tables until its first segment is built.
    for status in root.glob(f"{JOURNAL}/*/{STATUS_FILE}"):
        with suppress(OSError, ValueError, LookupError, TypeError):
            yield from [each["market"] for each in orjson.loads(status.read_bytes())["markets"]]


def _names(folder: Path) -> list[str]:
    try:
        return os.listdir(folder)  # noqa: PTH208
    except OSError:
        return []
