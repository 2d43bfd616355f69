import pytest

import twostage_jax as ts


@pytest.fixture
def read(tmp_path):
    def written(content, name="table.csv", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return ts.read_table(path, **options)

    return written
