"""The URIs of S3 and GCS, and the secrets that they may hold."""

import os
import re
from urllib.parse import parse_qsl, quote, unquote

from re_dist.errors import BadSetting

Options = tuple[tuple[str, str], ...]
Login = tuple[str, ...]

NOT_UTF8 = r"[\ud800-\udfff]"
"""What Python puts in a path for a byte that it cannot decode."""

_URI_OPTIONS = {"endpoint_override", "scheme", "region", "anonymous"}
_VARIABLES: dict[str, dict[str, tuple[str, ...]]] = {
    "s3": {
        "endpoint_override": ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL"),
        "region": ("AWS_REGION", "AWS_DEFAULT_REGION"),
    },
    "gs": {"endpoint_override": ("CLOUD_STORAGE_EMULATOR_ENDPOINT",)},
}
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
        raise BadSetting(f"a {scheme}:// URI takes only {', '.join(sorted(_URI_OPTIONS))} after ?")
    if not re.fullmatch(r"[\w.-]+", path.split("/")[0]):
        raise BadSetting(f"a {scheme}:// URI must begin with a bucket: {scheme}://bucket/path")
    if re.search(NOT_UTF8, path):
        raise BadSetting(f"a {scheme}:// URI must be in UTF-8")
    # Read here, so that workers reach the same store as the driver.
    for option, names in _VARIABLES[scheme].items():
        if value := next(filter(None, map(os.environ.get, names)), None):
            options.setdefault(option, value)
    path = "/".join(filter(None, path.split("/")))
    return path, tuple(sorted(options.items())), login


def endpoint_of(options: Options) -> str | None:
    """The URL of the user's own server, if there is one."""
    given = dict(options)
    if not (server := given.get("endpoint_override", "").rstrip("/")):
        return None
    return server if "://" in server else f"{given.get('scheme', 'https')}://{server}"


def is_anonymous(options: Options) -> bool:
    return dict(options).get("anonymous", "").lower() in ("true", "1")


def redact(text: str, login: Login) -> str:
    """A store's message without any credential that it repeats."""
    secrets = [*login, *(os.environ.get(name, "") for name in _SECRET_VARIABLES)]
    for secret in sorted(filter(None, secrets), key=len, reverse=True):
        text = text.replace(secret, "***").replace(quote(secret, safe=""), "***")
    return re.sub(r"(?<=://)[^/\s]*@|\?[\w-]+=[^\s\"']*", "", text)  # a query may sign in
