"""A zarr store that reads through `Remote`."""

import asyncio
from collections.abc import AsyncIterator, Iterable
from typing import Any

from dask_evalue.storage.access import redacted
from dask_evalue.warning_filters import filters_kept

with filters_kept():
    from zarr.abc.store import OffsetByteRequest, RangeByteRequest, Store

METADATA = ("zarr.json", ".zgroup", ".zmetadata", ".zarray", ".zattrs")


class RemoteStore(Store):
    """Only "not found" makes a chunk absent."""

    supports_writes = supports_deletes = supports_partial_writes = False  # type: ignore[assignment]
    supports_listing = True

    def __init__(self, fs: Any, path: str, url: str) -> None:
        super().__init__(read_only=True)
        self.fs, self.path, self.url = fs, path.rstrip("/"), redacted(url)

    def __repr__(self) -> str:
        return self.url

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RemoteStore) and (self.fs, self.path) == (other.fs, other.path)

    def _place(self, key: str) -> str:
        return f"{self.path}/{key}" if self.path else key

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        if isinstance(byte_range, RangeByteRequest):
            span = {"start": byte_range.start, "end": byte_range.end}
        elif isinstance(byte_range, OffsetByteRequest):
            span = {"start": byte_range.offset}
        else:
            span = {"start": -byte_range.suffix} if byte_range else {}
        try:
            data = await asyncio.to_thread(self.fs.cat_file, self._place(key), **span)
        except (FileNotFoundError, IsADirectoryError, NotADirectoryError):
            return None
        except PermissionError:
            if key.endswith(METADATA):  # zarr asks for each format's
                return None
            raise PermissionError(
                f"Access is refused to the chunk {key} of {self.url}. Check the credentials. If "
                "the server answers so for a chunk that was never written, allow listing, or write "
                "the store with write_empty_chunks=True."
            ) from None
        return prototype.buffer.from_bytes(data)

    async def get_partial_values(self, prototype: Any, key_ranges: Iterable[Any]) -> Any:
        return [await self.get(key, prototype, span) for key, span in key_ranges]

    async def exists(self, key: str) -> bool:
        return await asyncio.to_thread(self.fs.isfile, self._place(key))

    async def set(self, key: str, value: Any) -> None:
        self._check_writable()

    async def set_partial_values(self, key_start_values: Any) -> None:  # abstract in older zarr
        self._check_writable()

    async def delete(self, key: str) -> None:
        self._check_writable()

    async def _names(self, method: Any, prefix: str, **how: Any) -> Any:
        """Empty where listing is not allowed."""
        try:
            return await asyncio.to_thread(method, self._place(prefix).rstrip("/") + "/", **how)
        except (FileNotFoundError, PermissionError):
            return []

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        for name in await self._names(self.fs.ls, prefix, detail=False):
            yield name.rstrip("/").rpartition("/")[2]

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        for name in await self._names(self.fs.find, prefix):
            yield name.removeprefix(self._place(""))

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")
