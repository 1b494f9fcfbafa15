"""What went wrong with a storage, in a user's words, and whether it may pass."""

import errno
import os
import re

from re_dist.errors import InputError, JobError
from re_dist.io.storage.stores import Login, redact

NO_SPACE = (errno.ENOSPC, errno.EDQUOT)
_FROM_STORE = re.compile(r"AWS Error|google::cloud::Status|resolving region|Bucket '.*' not found")
_MISSING = re.compile(r"NO_SUCH_(BUCKET|KEY)|NOT_FOUND|Bucket '.*' not found")
_DENIED = re.compile(
    r"ACCESS_DENIED|ACCESS_KEY|SIGNATURE|Token|HTTP status 40[013]|PERMISSION_DENIED|UNAUTHENTIC"
)
_TRANSIENT_ERRNOS = {errno.ESTALE, errno.EAGAIN, errno.ETIMEDOUT, errno.EIO, errno.ENOTEMPTY}


class Inaccessible(InputError):
    """A path does not exist on this machine, or may not be used."""


class TransientError(JobError):
    """The storage failed in a way that may pass, but had not after all attempts."""


def is_storage_error(error: BaseException) -> bool:
    """Libraries raise OSError for a file's bad content too, but then with no errno."""
    if not isinstance(error, OSError):
        return False
    missing = isinstance(error, FileNotFoundError)
    return missing or bool(error.errno) or _FROM_STORE.search(str(error)) is not None


def explain(error: OSError, where: object, login: Login) -> tuple[Exception, bool]:
    """The error for a user, and whether another attempt may succeed."""
    if error.errno in NO_SPACE:
        return disk_full(where), False
    cause = os.strerror(error.errno).lower() if error.errno else redact(str(error), login)
    if isinstance(error, FileNotFoundError) or _MISSING.search(cause):
        return Inaccessible(f"{where}: no such file or folder"), False
    wrong_path = (PermissionError, IsADirectoryError, NotADirectoryError, FileExistsError)
    if isinstance(error, wrong_path) or error.errno in (errno.EROFS, errno.ENAMETOOLONG):
        return Inaccessible(f"{where}: {cause}"), False
    if _DENIED.search(cause):
        return Inaccessible(f"{where}: access denied; check the credentials ({cause})"), False
    may_pass = not error.errno or error.errno in _TRANSIENT_ERRNOS
    return (TransientError if may_pass else JobError)(f"{where}: {cause}"), may_pass


def disk_full(where: object) -> JobError:
    return JobError(f"{where}: the disk is full; free some space and run again")
