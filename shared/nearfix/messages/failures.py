"""A call to a service that failed, put in words."""

import errno
import socket

import httpx
from pydantic import ValidationError

from nearfix.errors import NearfixError
from nearfix.messages.fields import ErrorReply


class ServiceError(NearfixError):
    """A service refused a request (`status` and `code` are its reply's), or could not be reached (`status` is None)."""

    def __init__(self, message: str, status: int | None = None, code: str = "unreachable") -> None:
        super().__init__(message)
        self.status, self.code = status, code


def refusal(url: str, reply: httpx.Response) -> ServiceError:
    """The error for a reply that is not a success, whether from nearfix or from a proxy in front of it."""
    try:
        problem = ErrorReply.model_validate_json(reply.read()).error
        code, message = problem.code, problem.message
    except ValidationError:
        code, message = "unknown", reply.reason_phrase
        if reply.status_code == 413:
            code, message = "too_large", "A proxy refused the body as too large. Raise the proxy's limit."
    return ServiceError(f"{url} answered {reply.status_code}: {message}", reply.status_code, code)


def unreachable(url: str, cause: Exception) -> ServiceError:
    """The error for a request that got no reply, with its cause in words."""
    root: BaseException = cause
    while not isinstance(root, OSError) and (inner := root.__cause__ or root.__context__):
        root = inner
    if isinstance(root, socket.gaierror):
        reason = "its host name is unknown"
    elif isinstance(root, TimeoutError) or isinstance(cause, httpx.TimeoutException):
        reason = "it does not answer in time"
    elif getattr(root, "errno", None) == errno.ECONNREFUSED:
        reason = "nothing listens there"
    elif isinstance(cause, httpx.RemoteProtocolError):
        reason = "it gives no complete HTTP reply"
    else:
        reason = (getattr(root, "strerror", None) or str(cause)).rstrip(".") or type(cause).__name__
    return ServiceError(f"Cannot reach {url}: {reason}. Is it running?")
