"""Where a cluster listens, and the keys that keep strangers out of it."""

import os
import socket
from pathlib import Path

import dask.config
from distributed import Security

from dask_evalue.atomic import replacing
from dask_evalue.cli.cluster_flags import Placement
from dask_evalue.errors import require

LOOPBACK = "127.0.0.1"
# Dask's status pages ask for no password, and listen on every interface unless told.
PRIVATE_DASHBOARD = f"{LOOPBACK}:0"


def listen_on(interface: str | None) -> dict[str, str]:
    """One address, where Dask's default is all of them."""
    return {"interface": interface} if interface else {"host": socket.gethostname()}


def site_security() -> Security | None:
    """The certificates in Dask's configuration, if there are any."""
    configured = dask.config.get("distributed.comm.tls.ca-file")
    return Security(require_encryption=True) if configured else None


def key_folder(placement: Placement, system: str) -> Path:
    """A folder that every node can read."""
    configured = dask.config.get(f"jobqueue.{system}.shared-temp-directory", None) or "."
    folder = Path(placement.shared_temp_directory or os.path.expandvars(configured)).expanduser()
    if not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise NotADirectoryError(
            f"The TLS key needs a writable folder that every node sees, and {str(folder)!r} is "
            "not one. Name another with --shared-temp-directory."
        )
    return folder.absolute()


def write_key(path: Path) -> None:
    """Write a new key and its certificate, whole or not at all, for the owner's eyes only."""
    require("cryptography", "hpc")
    fresh = Security.temporary()
    with replacing(path) as draft:
        draft.touch(mode=0o600, exist_ok=False)
        draft.write_text(fresh.tls_worker_key + fresh.tls_worker_cert)


def security_from(key: Path | str) -> Security:
    """Trust exactly those who hold `key`, which is a file from `write_key` or its text."""
    roles = ("client", "scheduler", "worker")
    files = {f"tls_{role}_{part}": str(key) for role in roles for part in ("key", "cert")}
    return Security(require_encryption=True, tls_ca_file=str(key), **files)
