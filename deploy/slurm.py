"""Fit a regression on workers that SLURM starts, with TLS between all of them.

    python deploy/slurm.py /lake/flights.zarr --target arr_delay --jobs 4 --queue batch

Needs dask-jobqueue. The source, this Python and the current folder must be visible on every node.
"""

import argparse
import json
import tempfile

from dask_jobqueue import SLURMCluster
from distributed import Client

import bgp_dask as bgp


def parsed_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("source")
    parser.add_argument("--target", required=True)
    parser.add_argument("--seed", type=int)
    parser.add_argument("--jobs", type=int, default=4, help="SLURM jobs, each with one worker")
    parser.add_argument("--cores", type=int, default=8, help="for each job")
    parser.add_argument("--memory", default="32GiB", help="for each job")
    parser.add_argument("--walltime", default="01:00:00")
    parser.add_argument("--queue")
    parser.add_argument("--account")
    parser.add_argument("--interface", help="the network between the nodes, such as ib0")
    parser.add_argument(
        "--scratch", default="${TMPDIR:-/tmp}", help="a node's own disk, as its shell would name it"
    )
    return parser.parse_args()


def main() -> None:
    given = parsed_arguments()
    with (
        tempfile.TemporaryDirectory(prefix=".bgp-dask-keys-", dir=".") as keys,
        SLURMCluster(
            n_workers=given.jobs,
            cores=given.cores,
            processes=1,  # the kernels release the GIL
            memory=given.memory,
            walltime=given.walltime,
            queue=given.queue,
            account=given.account,
            interface=given.interface,
            local_directory=given.scratch,
            worker_command="dask worker",
            worker_extra_args=["--no-dashboard", "--dashboard-address=127.0.0.1:0"],
            scheduler_options={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            security=True,  # a key for this run alone
            shared_temp_directory=keys,
        ) as cluster,
        Client(cluster) as client,
    ):
        client.wait_for_workers(given.jobs)  # the plan is made for the workers that are there
        fit = bgp.lstsq(given.source, given.target, intercept=True, seed=given.seed, client=client)
    print(json.dumps(fit.to_dict()))


if __name__ == "__main__":
    main()
