"""One call's `storage_options`, which must reach every URL that it opens and nothing else."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import fsspec

_SECRET = r"key|secret|token|passw|auth|credential|sig|connection_string|cookie|headers"
_options: ContextVar[Mapping[str, Any]] = ContextVar("storage_options")


def is_url(place: Any) -> bool:
    return isinstance(place, str | os.PathLike) and "://" in os.fspath(place)


@contextmanager
def access(options: Mapping[str, Any] | None, *places: Any) -> Iterator[None]:
    """Within this, URLs are opened with `options`, and errors lose any secret in their text."""
    if options is not None and not isinstance(options, Mapping):
        raise TypeError(f"storage_options must be a dict, but it is a {type(options).__name__}.")
    if options and not any(map(_has_url, places)):
        raise ValueError("storage_options are for a URL, but there is none here. Leave them out.")
    token = _options.set(options or _options.get({}))
    try:
        yield
    except Exception as error:
        if not any(redacted(str(own)) != str(own) for own in causes(error)):
            raise
        plain = next(kind for kind in type(error).__mro__ if kind.__module__ == "builtins")
        raise (OSError if plain is Exception else plain)(redacted(str(error))) from None
    finally:
        _options.reset(token)


def options_for(url: str) -> dict[str, Any]:
    """Options under the name of a protocol are for that one alone."""
    own, known = re.findall(r"(?:^|::)(\w+)(?=://|::)", url), fsspec.available_protocols()
    options = _options.get({}).items()
    return {k: v for k, v in options if k in own or k not in known or not isinstance(v, Mapping)}


def redacted(text: str) -> str:
    text = re.sub(r"(://[^/@:\s]*:)[^/@\s]+@", r"\1***@", text)
    text = re.sub(rf"(?i)([?&][\w-]*(?:{_SECRET})[\w-]*=)[^&\s'\"]+", r"\1***", text)
    for secret in _secrets(_options.get({}), False):
        text = re.sub(rf"(?<!\w){re.escape(secret)}(?!\w)", "***", text)
    return text


def causes(error: BaseException | None) -> Iterator[BaseException]:
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        yield error
        error = error.__cause__ or (None if error.__suppress_context__ else error.__context__)


def _has_url(place: Any) -> bool:
    if isinstance(place, list | tuple):
        return any(map(_has_url, place))
    return _has_url(place.path) if type(place).__name__ == "CSV" else is_url(place)


def _secrets(value: Any, is_secret: bool) -> Iterator[str]:
    if isinstance(value, Mapping):
        for key, own in value.items():
            yield from _secrets(own, is_secret or bool(re.search(_SECRET, str(key).lower())))
    elif isinstance(value, list | tuple):
        for own in value:
            yield from _secrets(own, is_secret)
    elif is_secret and isinstance(value, str) and value:
        yield value
