"""The `bgp-dask` command. It loads nothing heavy until a subcommand runs."""


def main() -> None:
    from ..keywords import labelled
    from .process import reported_failures

    with reported_failures(), labelled("SOURCE", "--target", "--weights"):
        from .app import app

        app(prog_name="bgp-dask")
