"""What must be said, or refused, once it is known which of an archive's variables are used."""

from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence

import numpy as np
import xarray as xr

from dask_evalue.errors import TooFewRowsError, listing, warn
from dask_evalue.io.archive.mosaic import Mosaic


def storage_warnings(stored: Mapping[str, Sequence[xr.Variable]]) -> Iterator[str]:
    """`stored` holds each variable as each archive has it."""
    if masked := [name for name, parts in stored.items() if any(map(_masks_zeros, parts))]:
        yield (
            f"The zarr store has fill_value=0 for {listing(masked)}, so every zero there is "
            "read as missing. If the zeros are real, as on dry days, run "
            f"raw = xr.open_zarr(path, decode_cf=False); del raw[{masked[0]!r}].attrs"
            "['_FillValue'], and pass xr.decode_cf(raw) as the data."
        )
    for name, parts in stored.items():
        for encoding in (part.encoding for part in parts):
            if "unwritten_chunks" in encoding and (found := encoding["unwritten_chunks"]()):
                count, total, value = found
                yield (
                    f"{count:,} of the {total:,} chunks of {name!r} were never written, and are "
                    f"read as {value:g}. zarr also omits chunks that hold only that value; if "
                    "these did not, finish the write, or select the part that is there."
                )
            if encoding.get("range_may_be_stale"):
                yield (
                    f"Values of {name!r} outside its valid_range, valid_min or valid_max are read "
                    "as missing. If you changed its units, delete those attributes."
                )


def check_repetition(
    dataset: xr.Dataset, response: Sequence[str], names: Sequence[str], by: Collection[Hashable]
) -> None:
    """Each value of the response is at most one row, or the user is told."""
    refusals = [dataset[name].encoding.get("not_a_response") for name in response]
    if all(refusals):  # it has been spread over finer rows
        raise ValueError(refusals[0])
    own = {dim for name in response for dim in dataset[name].dims}
    extra = {
        dim: name
        for name in names
        for dim in dataset[name].dims
        if dim not in own and dim not in by and dataset.sizes[dim] > 1
    }
    if not extra:
        return
    found = (
        f"{listing(dict.fromkeys(extra.values()))} varies along {listing(extra)}, which the "
        f"response {listing(response)} lacks"
    )
    beside = {d for n in response for d in dataset[n].encoding.get("archive_dims", dataset.dims)}
    if extra.keys() - beside:
        raise ValueError(
            f"Archives are joined on the axes that they share, but {found}, so each of its values "
            "would be paired with all of them. For a grid beside stations, pass match='nearest' or "
            "'linear'. Else reduce them with .sel or .mean; or, if "
            f"one is the response's {listing(sorted(map(str, own)))} by another name, rename it."
        )
    warn(
        f"{found}, so each of its values is repeated in "
        f"{np.prod([dataset.sizes[dim] for dim in extra]):,} rows, and the evidence is overstated. "
        "Reduce them with .sel or .mean, or use select_each with by=."
    )


def check_overlap(dataset: xr.Dataset, mosaics: Sequence[Mosaic]) -> None:
    for dim in dataset.dims:
        covered = {
            mosaic.name: np.concatenate([part.positions[dim] for part in mosaic.parts])
            for mosaic in mosaics
            if dim in mosaic.parts[0].positions and mosaic.name not in dataset.coords
        }
        counts = np.zeros(dataset.sizes[dim] if covered else 0, dtype=int)
        for places in covered.values():
            counts[places] += 1
        if len(covered) < 2 or not all(map(len, covered.values())):
            continue
        labels = dataset[dim].to_index()
        if counts.max() == len(covered):
            continue
        spans = {f"{labels[p.min()]} to {labels[p.max()]}": name for name, p in covered.items()}
        detail = "; ".join(f"{name!r} runs from {span}" for span, name in spans.items())
        raise TooFewRowsError(
            f"No value of {dim!r} has all of {listing(covered)}: the archives' labels never meet"
            f"{f' ({detail})' if dim in dataset.indexes else ''}. Label them alike with "
            "assign_coords, to the hour if they are times, or resample one to the other's step."
        )


def _masks_zeros(variable: xr.Variable) -> bool:
    """Whether zarr 2's default fill value has been taken for a code for missing."""
    encoding = variable.encoding
    is_zarr_2 = "compressors" in encoding and "serializer" not in encoding
    return is_zarr_2 and bool(encoding.get("_FillValue") == 0)
