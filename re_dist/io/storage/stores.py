"""The URIs of S3 and GCS, and pyarrow's clients for them."""

import os
import re
from functools import lru_cache
from typing import Any
from urllib.parse import parse_qsl, quote, unquote

from re_dist.errors import InputError

Options = tuple[tuple[str, str], ...]
Login = tuple[str, ...]

_URI_OPTIONS = {"endpoint_override", "scheme", "region", "anonymous"}
_SECRET_VARIABLES = ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN")


def parse_uri(scheme: str, rest: str) -> tuple[str, Options, Login]:
    """No message here quotes the URI, which may hold a secret in an unexpected place."""
    login: Login = ()
    # A bucket's name has no colon, while an unescaped secret may well have a slash.
    if match := re.match(r"([^/:@?]*):([^@]*)@(.*)", rest, re.DOTALL):
        login, rest = (unquote(match[1]), unquote(match[2])), match[3]
    options = {}
    if rest.startswith("anonymous@"):
        options["anonymous"], rest = "true", rest.removeprefix("anonymous@")
    path, *query = re.split(r"\?(?=[\w-]+=)", rest, maxsplit=1)  # a bare ? is a wildcard
    options.update(parse_qsl("".join(query)))
    if not options.keys() <= _URI_OPTIONS:
        raise InputError(f"a {scheme}:// URI takes only {', '.join(sorted(_URI_OPTIONS))} after ?")
    if not re.fullmatch(r"[\w.-]+", path.split("/")[0]):
        raise InputError(f"a {scheme}:// URI must begin with a bucket: {scheme}://bucket/path")
    if scheme == "s3":
        # Read here, so that workers reach the same store as the driver.
        for option, names in (
            ("endpoint_override", ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL")),
            ("region", ("AWS_REGION", "AWS_DEFAULT_REGION")),
        ):
            if value := next(filter(None, map(os.environ.get, names)), None):
                options.setdefault(option, value)
    path = "/".join(filter(None, path.split("/")))
    return path, tuple(sorted(options.items())), login


@lru_cache(maxsize=32)
def connect(scheme: str, bucket: str, options: Options, login: Login) -> Any:
    from pyarrow import fs

    settings: dict[str, Any] = dict(options)
    settings["anonymous"] = settings.get("anonymous", "").lower() in ("true", "1")
    if "://" in settings.get("endpoint_override", ""):
        settings["scheme"], host = settings["endpoint_override"].split("://", 1)
        settings["endpoint_override"] = host.rstrip("/")
    if scheme == "gs":
        from datetime import timedelta

        settings.pop("region", None)
        return fs.GcsFileSystem(retry_time_limit=timedelta(seconds=15), **settings)
    if "region" not in settings:
        own_server = "endpoint_override" in settings
        settings["region"] = "us-east-1" if own_server else fs.resolve_s3_region(bucket)
    if login:
        settings["access_key"], settings["secret_key"] = login
    return fs.S3FileSystem(connect_timeout=10, request_timeout=60, **settings)


def redact(text: str, login: Login) -> str:
    """A store's message without any credential that it repeats."""
    secrets = [*login, *(os.environ.get(name, "") for name in _SECRET_VARIABLES)]
    for secret in sorted(filter(None, secrets), key=len, reverse=True):
        text = text.replace(secret, "***").replace(quote(secret, safe=""), "***")
    return re.sub(r"(?<=://)[^/\s]*@", "", text)
