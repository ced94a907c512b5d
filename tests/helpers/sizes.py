"""The package's sizes and limits made small, so that a small input takes the path of a large one.

Tests change such constants only through these functions. Each names its constant in a string, so
a constant that has moved fails only the tests that need it. Only this process sees a change.
"""

import contextlib

import pytest


@contextlib.contextmanager
def blocks_of(rows, fan_out=256):
    """Make the butterfly cut a small input into many blocks, as it would a large one."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("bgp_dask.sketching.layout._MAX_BLOCK_ROWS", rows)
        patch.setattr("bgp_dask.sketching.layout.MAX_FAN_OUT", fan_out)
        yield


def small_tasks(monkeypatch, rows):
    """Give each task of a read at most this many rows, or one chunk if that is more."""
    monkeypatch.setattr("bgp_dask.data.partitions.MAX_TASK_ROWS", rows)


def smallest_sketch_tasks(monkeypatch):
    """Give each task of a sketch as little data as it can take."""
    monkeypatch.setattr("bgp_dask.engine.layout._TASK_DATA_BYTES", 1)


def little_memory(monkeypatch, n_bytes):
    """Make this machine seem to have only this much memory available."""
    monkeypatch.setattr("bgp_dask.engine.local.available_memory", lambda: n_bytes)


def small_csv_blocks(monkeypatch):
    """Sample, cut and count a CSV file of a few kilobytes in several pieces."""
    monkeypatch.setattr("bgp_dask.sources.csv.source.SAMPLE_BYTES", 300)
    monkeypatch.setattr("bgp_dask.sources.csv.source.SEGMENT_BYTES", 700)
    monkeypatch.setattr("bgp_dask.sources.csv.counting.BLOCK_BYTES", 200)
    monkeypatch.setattr("bgp_dask.sources.csv.lines._TAIL_BYTES", 64)


def small_csv_segments(monkeypatch, n_bytes):
    """Cut a CSV file into segments of this size."""
    monkeypatch.setattr("bgp_dask.sources.csv.source.SEGMENT_BYTES", n_bytes)


def small_stream_buffers(monkeypatch):
    """Spool a stream of more than 4 KiB to disk, in several pieces."""
    monkeypatch.setattr("bgp_dask.sources.lakes.streams._MAX_HELD_BYTES", 2**12)
    monkeypatch.setattr("bgp_dask.sources.lakes.streams._MAX_TABLE_BYTES", 2**11)


def small_grid_reads(monkeypatch):
    """Read a zarr grid a few values at a time."""
    monkeypatch.setattr("bgp_dask.sources.zarr.variables._MIN_READ_VALUES", 4)


def small_ingested_chunks(monkeypatch, rows):
    """Make `ingest` write chunks of at most this many rows."""
    monkeypatch.setattr("bgp_dask.ingestion._MAX_CHUNK_ROWS", rows)


def small_stored_chunks(monkeypatch, n_bytes):
    """Store a sketch's array in chunks of about this size."""
    monkeypatch.setattr("bgp_dask.storage.arrays._CHUNK_BYTES", n_bytes)


def small_column_summaries(monkeypatch):
    """Make the summary of a column thin its values once it holds more than 64."""
    monkeypatch.setattr("bgp_dask.formula.summaries._MAX_VALUES", 64)
    monkeypatch.setattr("bgp_dask.formula.summaries._THINNED_VALUES", 16)


def processor_cache_of(monkeypatch, n_bytes):
    """Set the size above which the sketch's kernels write past the processor's cache."""
    monkeypatch.setattr("bgp_dask.sketching.kernels.panels._CACHE_BYTES", n_bytes)


def small_glm_samples(monkeypatch, rows):
    """Start a GLM from a sample of at most this many rows."""
    monkeypatch.setattr("bgp_dask.estimators.glm.start.MAX_SAMPLE_ROWS", rows)


def small_fold_buffers(monkeypatch, rows):
    """Sum the rows of a fold whenever this many have gathered."""
    monkeypatch.setattr("bgp_dask.estimators.penalised.fold_sums.MAX_BUFFER_ROWS", rows)
    monkeypatch.setattr("bgp_dask.estimators.penalised.fold_sums.MIN_BUFFER_ROWS", rows)


def costly_gram_matrices(monkeypatch):
    """Refine by gradient passes, as on a design so wide that a Gram matrix costs too much."""
    monkeypatch.setattr("bgp_dask.estimators.least_squares.refinement.DECODED_READ", 1)


def refinement_cannot_converge(monkeypatch):
    """Allow refinement one pass, towards a goal below rounding that no BLAS can meet by luck."""
    monkeypatch.setattr("bgp_dask.estimators.least_squares.exact_factor._MAX_POLISHING_READS", 1)
    monkeypatch.setattr("bgp_dask.estimators.least_squares.exact_factor.EPS", 1e-30)
    monkeypatch.setattr("bgp_dask.estimators.least_squares.exact_factor._ROUNDING_MARGIN", 1e30)


def one_glm_read(monkeypatch):
    """Stop a GLM's iterations after one read."""
    monkeypatch.setattr("bgp_dask.estimators.glm.fit.MAX_READS", 1)


def one_active_set_round(monkeypatch):
    """Stop a penalised solve after one round."""
    monkeypatch.setattr("bgp_dask.estimators.penalised.active_set._MAX_ROUNDS", 1)


def few_exchange_losses(monkeypatch, count):
    """Give an exchange up once its files have been lost this many times."""
    monkeypatch.setattr("bgp_dask.sketching.exchange._MAX_LOSSES", count)


def quick_retries(monkeypatch, pauses):
    """Retry a failed request to an object store once after each of these pauses, in seconds."""
    monkeypatch.setattr("bgp_dask.io.places.RETRY_PAUSES", pauses)


def quick_stall_checks(monkeypatch):
    """Look for a stalled cluster twenty times a second."""
    monkeypatch.setattr("bgp_dask.engine.stalls._POLL_SECONDS", 0.05)


def solve_effects_by(monkeypatch, solver):
    """Solve a small panel's effects as "factored", "eliminated", "iterated" or "implicit"."""
    monkeypatch.setattr("bgp_dask.accumulators.tables._MAX_DENSE_CELLS", 300_000)
    if solver != "factored":
        monkeypatch.setattr("bgp_dask.absorb.normal_equations._MAX_DENSE", 3)
    if solver == "iterated":
        monkeypatch.setattr("bgp_dask.absorb.normal_equations._MIN_SHARE", 2)
    if solver == "implicit":
        monkeypatch.setattr("bgp_dask.absorb.normal_equations._is_affordable", lambda _: False)


def few_jobs_kept(monkeypatch, count):
    """Make the service keep only this many of its latest jobs once they have ended."""
    monkeypatch.setattr("bgp_dask.service.records.MAX_JOBS_KEPT", count)


def short_body_timeout(monkeypatch, seconds):
    """Make the service wait only this long for the body of a request."""
    monkeypatch.setattr("bgp_dask.service.web.middleware.MAX_BODY_SECONDS", seconds)


def few_folders_searched(monkeypatch, count):
    """Stop a search for stored sketches after this many folders."""
    monkeypatch.setattr("bgp_dask.service.sketch_search.MAX_FOLDERS_SEARCHED", count)
