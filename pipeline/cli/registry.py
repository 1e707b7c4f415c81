"""`zdp registry ...` and `zdp rollback`."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from pipeline.cli import options
from pipeline.progress import note

if TYPE_CHECKING:
    from pipeline.registry import Registry, Release

app = typer.Typer(help="Look into a registry, and keep it in order.", no_args_is_help=True)


@app.command()
def init(
    registry: options.Registry = options.DEFAULT_REGISTRY, as_json: options.Json = False
) -> None:
    """Make an empty registry if there is none, and name its key files."""
    opened = _open(registry)
    opened.create()
    _print_keys(opened, as_json)


@app.command("list")
def list_versions(
    registry: options.Registry = options.DEFAULT_REGISTRY, as_json: options.Json = False
) -> None:
    """Show channels, withdrawals, loosened limits, and each version's gate figures."""
    from pipeline.registry.listing import registry_text

    description = _open(registry).describe()
    options.show(as_json, description, registry_text(description))


@app.command()
def show(
    version: Annotated[int | None, typer.Argument(help="By default, the channel's.")] = None,
    registry: options.Registry = options.DEFAULT_REGISTRY,
    channel: options.Channel = options.DEFAULT_CHANNEL,
    download: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="Also write the verified bundle here.")
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Show one version's gates, or with --json its whole manifest."""
    from pipeline.registry.listing import version_text

    opened = _open(registry)
    release = opened.release(channel if version is None else version)
    manifest = opened.manifest(release.version)
    if download is not None:
        opened.download(release.version, download)
    text = version_text(release, manifest["gates"], manifest.get("loosened", []))
    options.show(as_json, {**asdict(release), "manifest": manifest}, text)


@app.command()
def point(
    version: Annotated[int, typer.Argument(help="A published version.")],
    registry: options.Registry = options.DEFAULT_REGISTRY,
    channel: options.Channel = options.DEFAULT_CHANNEL,
    reinstate: options.Reinstate = False,
    loosen_gates: options.LoosenGates = False,
    as_json: options.Json = False,
) -> None:
    """Point a channel at a published version, even a withdrawn one. No gate is run again."""
    opened = _open(registry)
    withdrawn = [each for each in opened.withdrawals() if each.version == version]
    release = opened.point(channel, version, reinstate=reinstate, loosen_gates=loosen_gates)
    for each in withdrawn:
        note(f"warning: {each}")
    print_pointer(channel, release, as_json)


@app.command()
def renew(
    registry: options.Registry = options.DEFAULT_REGISTRY,
    days: Annotated[int | None, typer.Option(help="How long it lasts; 180 by default.")] = None,
    accept_older: Annotated[
        bool,
        typer.Option("--accept-older", help="Sign a registry that was restored from a backup."),
    ] = False,
    as_json: options.Json = False,
) -> None:
    """Sign the metadata again with a new time of expiry, even if it has expired."""
    expires_utc = _open(registry).renew(days, accept_older)
    options.show(
        as_json, {"expires_utc": expires_utc}, f"the metadata now expires at {expires_utc}"
    )


@app.command()
def rotate_keys(
    registry: options.Registry = options.DEFAULT_REGISTRY,
    root: Annotated[bool, typer.Option("--root", help="Replace the root key too.")] = False,
    as_json: options.Json = False,
) -> None:
    """Replace the publishing key. Robots learn of it with their next pull."""
    opened = _open(registry)
    opened.rotate_keys(root)
    _print_keys(opened, as_json)


def print_pointer(channel: str, release: "Release", as_json: bool) -> None:
    text = f"channel {channel} now points at version {release.version}"
    options.show(as_json, {"channel": channel, **asdict(release)}, text)


def _print_keys(registry: "Registry", as_json: bool) -> None:
    from pipeline.pages.tables import text_table

    result = {f"{use}_key": str(path) for use, path in registry.key_files().items()}
    result["fingerprint"] = registry.fingerprint()
    options.show(as_json, result, text_table(result.items()))


def _open(location: str) -> "Registry":
    from pipeline.registry import Registry

    return Registry(location)


def rollback(
    registry: options.Registry = options.DEFAULT_REGISTRY,
    channel: options.Channel = options.DEFAULT_CHANNEL,
    to: Annotated[
        int | None, typer.Option("--to", metavar="VERSION", help="Go back as far as this version.")
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Withdraw a channel's policy, and point the channel at the previous one."""
    print_pointer(channel, _open(registry).rollback(channel, to), as_json)
