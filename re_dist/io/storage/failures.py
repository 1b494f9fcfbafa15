"""What went wrong with a storage, in a user's words, and whether it may pass."""

import errno
import os

from re_dist.errors import InputError, JobError, Kind
from re_dist.io.storage.protocol import NO_ANSWER, StoreError
from re_dist.io.storage.uris import Login, redact

NO_SPACE = (errno.ENOSPC, errno.EDQUOT)
_TRANSIENT_ERRNOS = {errno.ESTALE, errno.EAGAIN, errno.ETIMEDOUT, errno.EIO, errno.ENOTEMPTY}
_TRANSIENT_STATUSES = {NO_ANSWER, 408, 409, 429, 500, 502, 503, 504, 509}
_TRANSIENT_CODES = {
    *("RequestTimeout", "IncompleteBody", "BadDigest", "XAmzContentSHA256Mismatch"),
    *("InternalError", "SlowDown", "Throttling", "ThrottlingException", "RequestLimitExceeded"),
    *("rateLimitExceeded", "userRateLimitExceeded"),
}
"""Passing causes that a store may send under a status such as 400 or 403."""
_LOGIN_CODES = {"ExpiredToken", "InvalidToken", "TokenRefreshRequired", "400"}
"""S3 refuses these logins with 400. The reply to a HEAD has its status for a code."""


class Inaccessible(InputError):
    """A path does not exist on this machine, or may not be used."""

    KIND: Kind = "denied"


class Missing(Inaccessible):
    """Nothing is at a path."""

    KIND = "missing"


class Changed(Inaccessible):
    """A file is no longer the one that was seen."""

    KIND = "changed"


class TransientError(JobError):
    """The storage failed in a way that may pass, but had not after all attempts."""

    KIND = "storage"


def is_storage_error(error: BaseException) -> bool:
    """Libraries raise OSError for a file's bad content too, but then with no errno."""
    if isinstance(error, OSError):
        return isinstance(error, FileNotFoundError) or bool(error.errno)
    return isinstance(error, StoreError)


def explain(error: OSError | StoreError, where: object, login: Login = ()) -> Exception:
    """The error for a user: a `TransientError` if another attempt may succeed."""
    if isinstance(error, StoreError):
        return _of_store(error, where, login)
    if error.errno in NO_SPACE:
        return disk_full(where)
    if isinstance(error, FileNotFoundError):
        return Missing("no such file or folder", at=where)
    cause = os.strerror(error.errno or errno.EIO).lower()
    wrong_path = (PermissionError, IsADirectoryError, NotADirectoryError, FileExistsError)
    if isinstance(error, wrong_path) or error.errno in (errno.EROFS, errno.ENAMETOOLONG):
        return Inaccessible(cause, at=where)
    failure = TransientError if error.errno in _TRANSIENT_ERRNOS else JobError
    return failure(cause, at=where, kind="storage")


def disk_full(where: object) -> JobError:
    return JobError("the disk is full", "free some space and run again", at=where, kind="storage")


def changed(where: object) -> Changed:
    return Changed("has changed since the job opened it", at=where)


def _of_store(error: StoreError, where: object, login: Login) -> Exception:
    status = f"HTTP {error.status}" if error.status else "no answer"
    said = " ".join(redact(error.message, login).split())[:200]
    cause = ", ".join(filter(None, (status, error.code, said)))
    if error.status in _TRANSIENT_STATUSES or error.code in _TRANSIENT_CODES:
        return TransientError(f"the store keeps failing ({cause})", "run again later", at=where)
    if error.status == 404:
        return Missing("no such file or folder", at=where)
    if error.status == 412:
        return changed(where)
    if error.status in (401, 403) or error.code in _LOGIN_CODES:
        return Inaccessible("access denied", f"check the credentials ({cause})", at=where)
    if error.status == 507:
        return disk_full(where)
    refusal = f"the store refused a request ({cause})", "check the URI and the bucket"
    if error.status in (301, 400):
        return Inaccessible(*refusal, at=where)
    return JobError(*refusal, at=where, kind="storage")
