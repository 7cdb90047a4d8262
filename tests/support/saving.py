"""What a process does that races others to save a batch. It is here so that a new process can import it."""

from cv4q.batch.file import write_batch


def save_at_once(batch_data, paths, barrier):
    for path in paths:
        barrier.wait(timeout=120)
        write_batch(path, batch_data)
