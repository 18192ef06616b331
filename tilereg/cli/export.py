"""The `export` command. It imports what it needs when it runs, so that `--help` answers at once."""

import click

from tilereg.settings import EXPORT_SUFFIXES, export_kind


@click.command()
@click.argument("folder", metavar="DIR")
@click.option("-o", "--output", required=True, metavar="FILE", help="The file to write.")
@click.option(
    "--as",
    "kind",
    type=click.Choice(list(EXPORT_SUFFIXES), case_sensitive=False),
    help="What to write.  [default: by the suffix, for .geojson and .points]",
)
@click.option("--moving", metavar="FILE", help="The moving image, if it has been moved since the run.")
@click.option("--overwrite", is_flag=True, help="Replace FILE if it exists.")
def export(folder: str, output: str, kind: str | None, moving: str | None, overwrite: bool) -> None:
    """Export the result in DIR for other programs.

    \b
    geojson        every candidate point, with its status
    points         kept points for the QGIS Georeferencer
    gcps           a VRT of the moving image with GCPs, for gdalwarp
    shifts         the shift field as a two-band GeoTIFF
    georeferenced  the moving image, not resampled, with a corrected geotransform (.vrt or .tif)
    """
    kind = kind or export_kind(output, "--as")

    from tilereg.workflows.export.from_folder import export_folder

    export_folder(folder, kind, output, moving, overwrite)
    click.echo(f"Written to {output}")
