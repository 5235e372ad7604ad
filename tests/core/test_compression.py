import gzip
import io

import numpy as np
import pytest

from boldscout.derivatives.compression import GzipWriter


def packed(pieces, n_jobs):
    file = io.BytesIO()
    with GzipWriter(file, n_jobs) as writer:
        for piece in pieces:
            writer.write(piece)
    return file.getvalue()


@pytest.mark.parametrize("size", [0, 10, 2**18, 5 * 2**20 + 3])
def test_gzip_reads_it_and_the_bytes_depend_on_the_data_alone(size):
    rng = np.random.default_rng(0)
    data = (rng.random(size, np.float32) * (np.arange(size) % 1000 < 100)).tobytes()
    whole = packed([data], 1)
    assert gzip.decompress(whole) == data
    assert packed([data[at : at + 70_001] for at in range(0, len(data), 70_001)], 3) == whole
    assert len(whole) < 100 + len(data) / 5 + 4 * min(size, 100)
