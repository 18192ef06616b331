"""The `export` command. It imports what it needs when it runs, so that `--help` answers at once."""

from pathlib import Path

import click

from tilereg.errors import InputError

_SUFFIXES = {
    "geojson": (".geojson", ".json"),
    "points": (".points",),
    "gcps": (".vrt",),
    "shifts": (".tif", ".tiff"),
    "georeferenced": (".vrt", ".tif", ".tiff"),
}


@click.command()
@click.argument("folder", metavar="DIR")
@click.option("-o", "--output", required=True, metavar="FILE", help="The file to write.")
@click.option(
    "--as",
    "kind",
    type=click.Choice(list(_SUFFIXES), case_sensitive=False),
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
    kind = kind or _kind_of(output)

    from tilereg.workflows.export_folder import export_folder

    export_folder(folder, kind, output, moving, overwrite)
    click.echo(f"Written to {output}")


def _kind_of(output: str) -> str:
    kinds = [kind for kind, suffixes in _SUFFIXES.items() if Path(output).suffix.lower() in suffixes]
    if len(kinds) != 1:
        choices = " or ".join(f"--as {kind}" for kind in kinds or _SUFFIXES)
        raise InputError(f"the name {output} does not say what to export; give {choices}")
    return kinds[0]
