"""Gzip that is quick on images, and gives the same bytes on any number of threads."""

import io
import struct
from concurrent.futures import ThreadPoolExecutor
from typing import IO, Any

from zlib_ng import zlib_ng

_CHUNK_BYTES = 2**20  #: deflated by itself, as pigz does
_CHUNKS_AT_ONCE = 16
_HEADER = b"\x1f\x8b\x08\x00\x00\x00\x00\x00\x04\xff"  #: with no name and no date
_LAST_BLOCK = b"\x03\x00"


class GzipWriter(io.RawIOBase):
    """Packs with zlib. ISA-L, which reads our images, does not always give the same bytes."""

    def __init__(self, file: IO[bytes], n_jobs: int = 1) -> None:
        self._file, self._pool = file, ThreadPoolExecutor(n_jobs)
        self._waiting, self._size, self._checksum = bytearray(), 0, 0
        file.write(_HEADER)

    def writable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._size

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        if (offset, whence) != (self._size, io.SEEK_SET):
            raise io.UnsupportedOperation("a compressed stream is written in order")
        return offset

    def write(self, data: Any) -> int:
        view = memoryview(data).cast("B")
        self._waiting += view
        self._size += len(view)
        self._checksum = zlib_ng.crc32(view, self._checksum)
        if len(self._waiting) >= _CHUNKS_AT_ONCE * _CHUNK_BYTES:
            self._deflate(len(self._waiting) // _CHUNK_BYTES * _CHUNK_BYTES)
        return len(view)

    def close(self) -> None:
        if not self.closed:
            super().close()
            with self._pool:
                if len(self._waiting) == self._size:  # a map, which packs tighter in one piece
                    self._file.write(zlib_ng.compress(self._waiting, 2, wbits=-zlib_ng.MAX_WBITS))
                else:
                    self._deflate(len(self._waiting))
                    self._file.write(_LAST_BLOCK)
            self._file.write(struct.pack("<II", self._checksum, self._size % 2**32))

    def _deflate(self, count: int) -> None:
        chunks = (self._waiting[at : at + _CHUNK_BYTES] for at in range(0, count, _CHUNK_BYTES))
        self._file.writelines(self._pool.map(_deflated, chunks))
        del self._waiting[:count]


def _deflated(chunk: bytearray) -> bytes:
    """Measurements hold no repeats but runs of one byte, so a search for others is wasted."""
    packer = zlib_ng.compressobj(1, wbits=-zlib_ng.MAX_WBITS, strategy=zlib_ng.Z_RLE)
    return packer.compress(chunk) + packer.flush(zlib_ng.Z_SYNC_FLUSH)
