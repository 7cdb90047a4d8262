"""Puts the results of a sampler's job into one of the batches that it ran, and loses none that it refuses."""

import io
import tempfile
import uuid
from pathlib import Path
from typing import Any

import numpy as np

from cv4q.batch.by_job import by_job
from cv4q.batch.ledger import Ledger, Submission
from cv4q.batch.matching import judge
from cv4q.batch.saved_batch import SavedBatch
from cv4q.files.writing import write_atomically
from cv4q.quantum.shots.result_chunks import ResultChunk


def deliver(batch: SavedBatch, sent: Submission, chunks: list[ResultChunk]) -> None:
    """Save the batch's share of a job's results. Shots that are refused are saved too."""
    job = sent.job
    try:
        shots = by_job(batch.batch_data, _own_pieces(batch, sent, chunks), job, None)[job]
    except ValueError as error:
        raise ValueError(f"{error} Their bits are kept in {_rescue(batch, job, chunks)}.") from None
    verdict = judge(batch.batch_data, job, shots)
    # These are the results of the job that we sent. If its only qubit is stuck, the estimate loses its terms.
    objection = "" if verdict.is_unread and len(batch.batch_data.measured) == 1 else verdict.objection

    def delivered(ledger: Ledger) -> Ledger:
        # A simulator's job enters the ledger only now. If it is refused, it simply runs again.
        is_new = all(known.token != sent.token for known in ledger.submissions)
        is_withdrawn = any(known.token == sent.token and known.is_withdrawn for known in ledger.submissions)
        if objection or is_withdrawn or job in ledger.results or (is_new and job in ledger.awaited):
            return ledger.with_unused(job, shots)
        return ledger.with_submission(sent).with_results({job: shots})

    batch.note(delivered)
    if batch.batch_data.results.get(job) != shots:
        cause = objection or f"While job {job} ran, it was set aside or got other results."
        raise ValueError(
            f"{cause} The shots are saved but set aside; batch.restore({job}) uses them all the same."
        )


def _own_pieces(batch: SavedBatch, sent: Submission, chunks: list[ResultChunk]) -> list[ResultChunk]:
    """Results without tags are shared out by their order. They have a piece for each PUB or each circuit."""
    if sent.first_pub is None or any(chunk.tag is not None for chunk in chunks):
        return chunks
    own, runs = [], 0
    for chunk in chunks[sent.first_pub :]:
        if runs >= batch.batch_data.runs(sent.job):
            break
        own.append(chunk)
        runs += chunk.size(len(batch.batch_data.measured))[0]
    return own or chunks


def _rescue(batch: SavedBatch, job: int, chunks: list[ResultChunk]) -> Path:
    """Write bits that fit no job beside the batch's file, which cannot hold them."""
    arrays: dict[str, Any] = {}
    for number, chunk in enumerate(chunks):
        named = {**chunk.registers, "counts": chunk.weights, "outcomes": chunk.outcomes}
        arrays |= {f"{number}.{name}": array for name, array in named.items() if array is not None}
    np.savez_compressed(content := io.BytesIO(), **arrays)
    beside = batch.path or Path(tempfile.gettempdir(), "cv4q")
    path = beside.with_name(f"{beside.stem}.job{job}-{uuid.uuid4().hex[:8]}.npz")
    write_atomically(path, content.getvalue())
    return path
