"""A study's config, read as the workflow reads it."""

from cv4q.study.setup.config import check_config
from cv4q.study.setup.config_file import read_layers


def load_config(overrides, files=(), *, local=True):
    return check_config(*read_layers(overrides, files, local=local))
