"""The `bgp-dask` command. It loads nothing heavy until a subcommand runs."""

import gc
import signal


def main() -> None:
    """Run the command line, and exit with its status."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Ctrl-C may end us at once: no clean-up yet
    from ..labels import labelled
    from .process import reported_failures

    with reported_failures(), labelled("SOURCE", "--target", "--weights"):
        from .app import app

        try:
            app(prog_name="bgp-dask")
        finally:
            gc.freeze()  # collecting the libraries' objects would delay the exit by 0.4 s
