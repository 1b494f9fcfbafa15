"""Files and folders on a disk, on S3 or on GCS, behind one `Location`."""

from re_dist.io.storage.concurrency import concurrently
from re_dist.io.storage.failures import Inaccessible, Missing, TransientError
from re_dist.io.storage.location import Entry, Location

__all__ = ["Entry", "Inaccessible", "Location", "Missing", "TransientError", "concurrently"]
