"""The missing values of CF 2.5.1 and netCDF's attribute conventions that xarray leaves in."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from dask_evalue.io.archive.conventions import attribute, is_loaded

VALID = ("valid_range", "valid_min", "valid_max")
_DEFAULT_FILLS = {  # bytes have none, since every value of one may be real
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}


@dataclass(frozen=True)
class Mask:
    """Codes and limits refer to packed integers as stored, so unpacking is undone to compare."""

    codes: list[Any]
    low: Any
    high: Any
    packing: tuple[float, float]  # scale and offset
    dtype: np.dtype  # of the result

    def invalid(self, values: np.ndarray) -> np.ndarray:
        if self.packing != (1, 0):
            values = np.round((values.astype(float) - self.packing[1]) / self.packing[0])
        invalid = np.zeros(np.shape(values), dtype=bool)
        for code in self.codes:
            invalid |= values == code
        if self.low is not None:
            invalid |= values < self.low
        if self.high is not None:
            invalid |= values > self.high
        return invalid

    def __call__(self, values: np.ndarray) -> np.ndarray:
        invalid, result = self.invalid(values), np.asarray(values, self.dtype)
        return np.where(invalid, np.nan, result) if invalid.any() else result


class _MaskedArray(BackendArray):
    """Masks each slice of a file's variable as it is read."""

    def __init__(self, variable: xr.Variable, mask: Mask) -> None:
        self.variable, self.mask = variable.to_base_variable(), mask
        self.variable.attrs, self.variable.encoding = {}, {}
        self.shape, self.dtype = variable.shape, mask.dtype

    def __getitem__(self, key: Any) -> np.ndarray:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        return self.mask(self.variable[key].values)


def masked(variable: xr.Variable, is_netcdf: bool) -> xr.Variable:
    """The variable with NaN where it is invalid, and as lazy as it was."""
    mask = _find_mask(variable, is_netcdf) if variable.dtype.kind in "iuf" else None
    if mask is None:
        return variable
    encoding = {"dtype": variable.dtype} | variable.encoding
    if variable.chunks:
        data = variable.data.map_blocks(mask, dtype=mask.dtype)
    elif not is_loaded(variable):
        data = indexing.LazilyIndexedArray(_MaskedArray(variable, mask))
    elif mask.invalid(variable.values).any():
        data = mask(variable.values)
    else:
        return variable
    if "dtype" not in variable.encoding and variable.attrs.keys() & set(VALID):
        encoding["range_may_be_stale"] = True  # attributes outlive arithmetic; encodings do not
    attrs = {key: value for key, value in variable.attrs.items() if key not in VALID}
    return xr.Variable(variable.dims, data, attrs, encoding)


def nullable_dtype(variable: xr.Variable) -> np.dtype:
    """A type that holds both the values and a missing one. Floats would merge ids past 2⁵³."""
    dtype = variable.dtype
    if dtype.kind in "fMm":
        return dtype
    if dtype.kind in "iu" and dtype.itemsize == 8 and variable.ndim == 1:
        if variable.chunks:
            return np.dtype(object if "cf_role" in variable.attrs else float)
        sizes = abs(variable[:1000].values.astype(float))
        return np.dtype(object if ((sizes >= 2**53) & (sizes < 9.2e18)).any() else float)
    return np.dtype(float if dtype.kind in "biu" else object)


def _find_mask(variable: xr.Variable, is_netcdf: bool) -> Mask | None:
    encoding = variable.encoding
    signed = stored = np.dtype(encoding.get("dtype", variable.dtype)).newbyteorder("=")
    if stored.kind not in "iuf" or (stored.kind == "f" and variable.dtype.kind != "f"):
        signed = stored = variable.dtype
    if stored.kind == "i" and str(attribute(variable, "_Unsigned")).lower() == "true":
        stored = np.dtype(f"u{stored.itemsize}")
    scale, offset = (
        float(np.ravel(encoding.get(key, default))[0])
        for key, default in (("scale_factor", 1), ("add_offset", 0))
    )

    def as_stored(number: Any) -> Any:
        if stored.kind == "f":
            with np.errstate(over="ignore"):
                real = variable.dtype.type  # unpacked just as the values were
                return real(stored.type(number)) * real(scale) + real(offset)
        return number + 2 ** (8 * stored.itemsize) if stored != signed and number < 0 else number

    fill = _numbers(attribute(variable, "_FillValue"))
    if is_netcdf and not fill and "cf_role" not in variable.attrs:
        fill = [_DEFAULT_FILLS[signed.str[1:]]] if signed.str[1:] in _DEFAULT_FILLS else []
    elif "_FillValue" in encoding and variable.dtype.kind == "f":
        fill = []  # xarray has masked it
    codes = [*fill, *_numbers(attribute(variable, "missing_value"))]
    limits = _numbers(variable.attrs.get("valid_range"))
    if len(limits) != 2:
        limits = [next(iter(_numbers(variable.attrs.get(key))), None) for key in VALID[1:]]
    if stored.kind != "f" and (scale, offset) != (1, 0):
        limits = _packed(limits, stored, scale, offset)
    low, high = (None if limit is None else as_stored(limit) for limit in limits)
    codes = [as_stored(code) for code in codes if not np.isnan(code)]
    if not codes and low is None and high is None:
        return None
    if stored.kind == "f":
        return Mask(codes, *((low, high) if scale > 0 else (high, low)), (1, 0), variable.dtype)
    return Mask(codes, low, high, (scale, offset), nullable_dtype(variable))


def _packed(limits: list[Any], stored: np.dtype, scale: float, offset: float) -> list[Any]:
    """Some archives, NCEP's among them, give the limits of packed integers as unpacked floats."""
    given = [limit for limit in limits if limit is not None]
    most = np.iinfo(stored).max - np.iinfo(stored).min
    if not all(isinstance(x, float) and abs((x - offset) / scale) <= most for x in given):
        return limits
    packed = [None if limit is None else round((limit - offset) / scale) for limit in limits]
    return packed if scale > 0 else packed[::-1]


def _numbers(value: Any) -> list[Any]:
    """An attribute as Python numbers, which NumPy compares exactly. It may be written as text."""
    if value is None:
        return []
    if isinstance(value, str | bytes):
        text = value.decode("latin-1") if isinstance(value, bytes) else value
        words = [word.rstrip("f") for word in text.replace(",", " ").split()]
        return pd.to_numeric(pd.Series(words), errors="coerce").dropna().tolist()
    return [number for number in np.ravel(value).tolist() if isinstance(number, int | float)]
