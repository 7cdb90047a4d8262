"""Floor 3: `cv4q.Batch`, which turns PEC instances into twirled circuits and their shots into measurements.

Sending its jobs and keeping their shots is left to `cv4q.store`.
"""
