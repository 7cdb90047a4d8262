import os
import random
import uuid

import numpy as np
import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, max_examples=30, deadline=None, database=None)
settings.load_profile("seeded")
for library in ("OMP", "OPENBLAS"):  # the workers take the cores
    os.environ.setdefault(f"{library}_NUM_THREADS", "1")


@pytest.hookimpl(wrapper=True)
def pytest_cmdline_main(config):
    """Use all cores, unless the command gives -n or names files. Mitiq's environment has no xdist."""
    if hasattr(config, "workerinput"):
        config.option.loadgroup = True
    elif hasattr(config.option, "numprocesses"):
        if config.option.numprocesses is None and not any(".py" in argument for argument in config.args):
            config.option.numprocesses = "auto"
        if config.option.numprocesses and config.option.dist == "no":
            config.option.dist = "loadgroup"
    return (yield)


@pytest.fixture(autouse=True)
def state_directory(tmp_path_factory, monkeypatch):
    """An Estimator without a folder saves its paid calls here, and a test must not take up another's."""
    path = tmp_path_factory.getbasetemp() / f"state-{uuid.uuid4().hex}"
    monkeypatch.setenv("XDG_STATE_HOME", str(path))
    return path


@pytest.fixture(autouse=True)
def seeded_entropy(request, monkeypatch):
    """A call without a seed gets new numbers each time, but the same ones in each run of its test."""
    monkeypatch.setattr(np.random.bit_generator, "randbits", random.Random(request.node.name).getrandbits)
