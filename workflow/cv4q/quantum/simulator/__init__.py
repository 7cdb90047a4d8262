"""`cv4q.Simulator`, a sampler that stands in for a device. It knows nothing of batches but their circuits.

`public.py` takes the PUBs, and `runs.py` finds in each what the engines need to simulate it quickly.
"""
