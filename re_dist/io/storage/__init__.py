"""Files and folders on a disk, on S3 or on GCS, behind one `Location`."""

from re_dist.io.storage.checksums import Checksum, checksum_of
from re_dist.io.storage.concurrency import concurrently
from re_dist.io.storage.failures import Changed, Inaccessible, Missing, TransientError
from re_dist.io.storage.location import Entry, Location

__all__ = [
    "Changed",
    "Checksum",
    "Entry",
    "Inaccessible",
    "Location",
    "Missing",
    "TransientError",
    "checksum_of",
    "concurrently",
]
