"""Floor 3: the store of paid jobs, which runs any circuits so that no shot is lost or paid for twice.

Here a *batch* is a set of circuits that is split into numbered *jobs* and saved in one file. A *run* is one
circuit with its shots. The store sends the jobs to a sampler, and records in the batch's *ledger* what was
sent and what came back. It does not know what the circuits are for.

A new kind of batch supplies three things:

- its data, as a `StorableBatch`: its identity, and the sizes of its jobs;
- a `BatchFormat`, which writes and reads its own variables in the file;
- a subclass of `SavedBatch`, which makes a job's PUBs and gives the time of a shot.

A `Submitter` then runs it. `cv4q.batch` does this for PEC, and `tests/store/test_plain_circuits.py` for
plain circuits.
"""
