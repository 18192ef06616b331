"""The `demo` command."""

import shlex

import click

from tilereg.cli.running import Running


@click.command()
@click.option(
    "-o",
    "--output",
    default="demo",
    metavar="DIR",
    show_default=True,
    help="Folder for the pair and the result.",
)
@click.option("--mosaic", is_flag=True, help="Only write simulated scenes and a job for tilereg mosaic.")
@click.option("--stack", is_flag=True, help="Only write a simulated time series and a job for tilereg stack.")
def demo(output: str, mosaic: bool, stack: bool) -> None:
    """Simulate an optical and a SAR scene, register them, and show the true error."""
    from tilereg.cli.terminal import summary
    from tilereg.workflows.demo.run import run_demo, write_block
    from tilereg.workflows.demo.series import write_series

    if mosaic:
        job = shlex.quote(str(write_block(output)))
        click.echo(
            f"Four SAR scenes and a cloudy reference are simulated. None is real data. Now run:\n  tilereg mosaic {job}"
        )
    if stack:
        job = shlex.quote(str(write_series(output)))
        click.echo(
            "Five optical dates, one of them cloudy, and three SAR dates are simulated. None is real data."
        )
        click.echo(f"Now run:\n  tilereg stack {job}")
    if mosaic or stack:
        return

    click.echo("Simulating an optical and a SAR scene with a known warp. Neither is real data.")
    with Running().runner() as runner:
        result = run_demo(output, runner)
    click.echo(summary(result.report, output))
    click.echo(
        f"True error on the simulated pair (RMSE): {result.before_px:.2f} px before, {result.after_px:.2f} px after"
    )
