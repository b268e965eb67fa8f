"""Where a cluster listens, and the keys that keep strangers out of it."""

import os
import socket
from pathlib import Path
from typing import Any

import dask.config
from distributed import Security

from dask_evalue.cli.cluster_flags import Placement
from dask_evalue.errors import require
from dask_evalue.storage.atomic import replacing

LOOPBACK = "127.0.0.1"
# Dask's status pages ask for no password, and listen on every interface unless told.
PRIVATE_DASHBOARD = f"{LOOPBACK}:0"


def server_options(interface: str | None, security: Security | None) -> dict[str, Any]:
    """For a scheduler or a worker: one address, where Dask's default is all of them."""
    return {
        **({"interface": interface} if interface else {"host": socket.gethostname()}),
        "protocol": "tls" if security else "tcp",
        "security": security,
        "dashboard": False,
        "dashboard_address": PRIVATE_DASHBOARD,
    }


def site_security() -> Security | None:
    """The certificates in Dask's configuration, if there are any."""
    configured = dask.config.get("distributed.comm.tls.ca-file")
    return Security(require_encryption=True) if configured else None


def needs_key(placement: Placement) -> bool:
    return placement.tls and not site_security()


def key_folder(placement: Placement) -> Path:
    """A folder that every node can read."""
    configured = os.path.expandvars(placement.configured("shared-temp-directory") or ".")
    folder = Path(placement.shared_temp_directory or configured).expanduser()
    if not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise NotADirectoryError(
            f"The TLS key needs a writable folder that every node sees, and {str(folder)!r} is "
            "not one. Name another with --shared-temp-directory."
        )
    return folder.absolute()


def write_key(path: Path) -> None:
    """Write a new key and its certificate, for the owner's eyes only."""
    require("cryptography", "hpc")
    fresh = Security.temporary()
    with replacing(path) as draft:
        draft.touch(mode=0o600, exist_ok=False)
        draft.write_text(fresh.tls_worker_key + fresh.tls_worker_cert)


def security_for(placement: Placement, key: Path | str | None) -> Security | None:
    """Trust exactly those who hold `key`, a file from `write_key` or its text; else the site's."""
    if key is None:
        return site_security() if placement.tls else None
    roles = ("client", "scheduler", "worker")
    files = {f"tls_{role}_{part}": str(key) for role in roles for part in ("key", "cert")}
    return Security(require_encryption=True, tls_ca_file=str(key), **files)
