import pytest

from fz.data.sources.source import Source
from fz.data.staged.staging import stage


@pytest.fixture
def load(tmp_path):
    """Write one file, and stage it."""

    def load(name, content, **settings):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return stage(Source(source=str(tmp_path / name), **settings))

    return load
