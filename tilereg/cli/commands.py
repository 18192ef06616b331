"""The commands. Each imports what it needs when it runs, so that `--help` answers at once."""

import sys
from functools import partial
from typing import Any, get_args

import click

from tilereg.cli.options import given, setting_options
from tilereg.cli.process import stopping_cleanly, tune_process
from tilereg.cli.running import Running, running_options
from tilereg.errors import InputError, RegistrationRefused, TileregError
from tilereg.settings import OUTPUT_SETTINGS, RADAR_SETTINGS, Format, Limit, Resampling, Settings, validated
from tilereg.version import __version__


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        """Turn errors into a message and the documented exit status."""
        tune_process()
        try:
            with stopping_cleanly():
                return super().invoke(ctx)
        except RegistrationRefused as error:
            label, status, message = "Refused", 3, str(error)
        except InputError as error:
            label, status, message = "Error", 2, str(error)
        except BrokenPipeError:
            raise
        except (TileregError, OSError) as error:
            label, status, message = "Error", 1, str(error)
        click.echo(f"{label}: {message}", err=True)
        ctx.exit(status)


@click.group(
    cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110}
)
@click.version_option(__version__, prog_name="tilereg")
def main() -> None:
    """Register whole satellite scenes, SAR onto optical above all, to a fraction of a pixel.

    Exit status: 0 done; 2 unusable input or settings; 3 no trustworthy registration; 4 measured over
    the limit; 1 anything else.
    """


_overwrite_option = click.option("--overwrite", is_flag=True, help="Replace an earlier, different result.")
_folder_option = click.option("-o", "--output", required=True, metavar="DIR", help="Folder for the result.")
_config_option = click.option("--config", metavar="FILE", help="Settings as TOML. Flags take precedence.")


def _settings(config: str | None, flags: dict[str, Any]) -> Settings:
    from tilereg.io.config_file import read_config

    stored = read_config(config) if config else {}
    validated(Settings, stored, config or "")
    return validated(Settings, stored | given(flags))


@main.command()
@click.argument("reference")
@click.argument("moving")
@_folder_option
@_config_option
@setting_options
@_overwrite_option
@running_options
def register(
    reference: str,
    moving: str,
    output: str,
    config: str | None,
    overwrite: bool,
    running: Running,
    **flags: Any,
) -> None:
    """Register MOVING onto REFERENCE."""
    settings = _settings(config, flags)

    from tilereg.cli.terminal import showing_progress, summary
    from tilereg.workflows.pair.job import open_job
    from tilereg.workflows.register.run import register_into

    with showing_progress(running.quiet or not settings.downloads_dem) as progress:
        job = open_job(reference, moving, settings, progress)
    with running.runner() as runner:
        report = register_into(output, job, runner, overwrite)
    if not running.quiet:
        click.echo(summary(report, output))


@main.command()
@click.argument("reference")
@click.argument("moving", required=False)
@_folder_option
@click.option(
    "--limit", type=float, metavar="PX", help="Exit with status 4 if the CE90 is over this many pixels."
)
@_config_option
@partial(setting_options, names=[name for name in Settings.model_fields if name not in OUTPUT_SETTINGS])
@_overwrite_option
@running_options
def measure(
    reference: str,
    moving: str | None,
    output: str,
    limit: float | None,
    config: str | None,
    overwrite: bool,
    running: Running,
    **flags: Any,
) -> None:
    """Measure how far MOVING lies from REFERENCE, and warp nothing.

    Without MOVING, measure --moving-band of the one image against its --reference-band.
    """
    settings, limit_px = _settings(config, flags), validated(Limit, {"limit": limit}).limit

    from tilereg.cli.terminal import measurement_summary, showing_progress
    from tilereg.workflows.measure.run import measure_into, open_measurement

    with showing_progress(running.quiet or not settings.downloads_dem) as progress:
        job = open_measurement(reference, moving, settings, progress)
    with running.runner() as runner:
        report = measure_into(output, job, runner, overwrite, limit_px)
    if not running.quiet:
        click.echo(measurement_summary(report, output))
    if (found := report.misalignment) and found.over_limit:
        click.echo(
            f"Over the limit: the CE90 is {found.distance_px.p90:g} px, and {limit:g} is allowed", err=True
        )
        sys.exit(4)


@main.command()
@click.argument("model")
@click.option("--inverse", is_flag=True, help="Map from the moving image to the reference.")
def transform(model: str, inverse: bool) -> None:
    """Map pixel positions from the reference to the moving image.

    Reads "column row" lines from standard input and writes one for each. (0, 0) is the first pixel's
    outer corner.
    """
    from tilereg.io.points.point_list import LIMIT_BYTES, format_points, parse_points
    from tilereg.io.results.model_file import read_model
    from tilereg.io.text import check_size, decode_text

    stored, name = read_model(model), "standard input"
    content = sys.stdin.buffer.read(LIMIT_BYTES + 1)
    check_size(len(content), LIMIT_BYTES, name)
    points = parse_points(decode_text(content, name, legacy_encoding="cp1252"), name)
    click.echo(format_points(stored.to_reference(points) if inverse else stored.to_moving(points)), nl=False)


@main.command()
@click.argument("model")
@click.argument("raster")
@click.option("-o", "--output", required=True, metavar="FILE", help="The GeoTIFF or Zarr store to write.")
@click.option(
    "--format",
    type=click.Choice(get_args(Format), case_sensitive=False),
    help="What to write.  [default: zarr for a name that ends in .zarr, or else cog]",
)
@click.option(
    "--resampling",
    type=click.Choice(get_args(Resampling), case_sensitive=False),
    help="Bands that are marked as classes always take the nearest value.  "
    "[default: cubic; bilinear with --calibrate]",
)
@click.option(
    "--resolution",
    type=click.FloatRange(0, 1e9, min_open=True),
    metavar="SIZE",
    help="Pixel size in the units of the reference's CRS.  [default: the reference's]",
)
@click.option(
    "--nodata", type=float, help="The raster's nodata value, in place of its tag or of a border of zeros."
)
@partial(setting_options, names=RADAR_SETTINGS)
@_overwrite_option
@running_options
def apply(
    model: str,
    raster: str,
    output: str,
    nodata: float | None,
    running: Running,
    **options: Any,
) -> None:
    """Warp RASTER, another band or layer of the moving image's product, with a stored MODEL."""
    from tilereg.io.results.model_file import read_model
    from tilereg.workflows.apply import apply_model
    from tilereg.workflows.pair.job import open_as_set, with_radar_settings
    from tilereg.workflows.pair.unused import unused_settings

    settings = validated(Settings, given({name: options.pop(name) for name in RADAR_SETTINGS}))
    if settings.calibrate:
        options["resampling"] = options["resampling"] or settings.resampling
    with running.runner() as runner:
        scene = with_radar_settings(open_as_set(raster, "raster", settings), settings)
        scene = scene.with_nodata(nodata, "nodata").with_warnings(unused_settings(settings, [scene]))
        apply_model(
            read_model(model), scene, output, runner, terrain_layers=settings.terrain_layers, **options
        )
    if not running.quiet:
        click.echo(f"Written to {output}")


@main.command()
@click.argument("product")
@click.option("-o", "--output", required=True, metavar="NAME_RPC.TXT", help="The RPC file to write.")
@click.option(
    "--heights",
    type=(float, float),
    metavar="LOW HIGH",
    help="Ellipsoidal heights to fit over, in metres.  [default: well around the annotated ones]",
)
@click.option(
    "--polarisation",
    type=click.Choice(["vv", "vh", "hh", "hv"], case_sensitive=False),
    help="Channel of the product.  [default: VV or HH]",
)
@click.option("--overwrite", is_flag=True, help="Replace the file if it exists.")
def rpc(product: str, output: str, **options: Any) -> None:
    """Fit an RPC to a SAR PRODUCT's range-Doppler model, and state its error."""
    from tilereg.cli.terminal import showing_progress
    from tilereg.workflows.rpc import export_rpc

    with showing_progress(quiet=True):
        fit = export_rpc(product, output, **options)
    low_m, high_m = fit.rpc.height_range_m
    click.echo(
        f"Error on independent points: {fit.rms_px:.3f} px rms, {fit.worst_px:.3f} px at worst, "
        f"for heights from {low_m:.0f} to {high_m:.0f} m\nWritten to {output}"
    )
