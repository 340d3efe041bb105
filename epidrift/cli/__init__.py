"""The `epidrift` command. Each command imports what it needs only when it runs."""

import typer

from epidrift.cli import examples, solving, stability, sweep, viewing

app = typer.Typer(
    help="Epidemics on networks that change as people move: agents, exact chain and mean field.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
app.command()(solving.run)
app.command()(solving.compare)
app.command()(solving.policies)
app.command()(stability.stability)
app.command()(viewing.video)
app.command()(viewing.snapshot)
app.command()(viewing.app)
app.command()(sweep.sweep)
app.command()(examples.examples)


def main() -> None:
    """Run the command line."""
    app()
