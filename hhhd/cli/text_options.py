"""How much of an answer is shown as text."""

import click

from hhhd.cli.options import parsed, together
from hhhd.values import count

DEFAULT_TOP = 50


def _top(context: click.Context, _: click.Parameter, top: int | None) -> int | None:
    return 0 if context.meta.get("all") else top


text_options = together(
    click.option(
        "--top",
        **parsed("N", count()),
        callback=_top,
        help=f"The most prefixes in a table.  [default: a screenful, at most {DEFAULT_TOP}]",
    ),
    click.option(
        "--all",
        is_flag=True,
        is_eager=True,
        expose_value=False,
        callback=lambda context, _, is_set: context.meta.update(all=is_set),
        help="Show every event and every prefix, as JSON does. The same as --top 0.",
    ),
)
"""The command gets `top`: None if nothing was asked for, and 0 for everything."""
