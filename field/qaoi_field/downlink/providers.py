"""Posts one message to a modem's queue, as each provider's manual describes.

Credentials come from the environment. They go in the request's body alone, and into no message.
"""

import http.client
import json
import os
import re
import urllib.error
import urllib.parse
import urllib.request
from abc import ABC, abstractmethod
from typing import Any

from qaoi_offline.base.errors import CheckFailed, InputError

_TIMEOUT_S = 30
_MOST_REPLY_BYTES = 65_536
_SHOWN_CHARACTERS = 200
_LOOPBACK = ("127.0.0.1", "::1", "localhost")

# docs.groundcontrol.com/iot/rockblock/web-services/sending-mt-message
_ROCK7_ERRORS = {
    "10": "the login is wrong; check ROCK7_USERNAME and ROCK7_PASSWORD",
    "11": "no RockBLOCK with this IMEI is on the account; check --to",
    "12": "this RockBLOCK has no line rental; buy a month of it",
    "13": "the account has too few credits; buy more",
    "14": "it could not read the message as hex; please report this as a fault in qaoi",
    "15": "the message is too long; please report this as a fault in qaoi",
    "16": "it found no message in the request; please report this as a fault in qaoi",
    "99": "the service has a fault, or the modem's queue is full; try again later",
}


class Unanswered(CheckFailed):
    """The request may have gone through."""


class Provider(ABC):
    title: str
    default_url: str
    variables: tuple[str, ...]
    address_pattern: str
    address_hint: str
    can_flush = False

    def __init__(self, address: str, url: str | None = None) -> None:
        self.address, self._url = re.sub(r"\s", "", address), url or self.default_url
        if not re.fullmatch(self.address_pattern, self.address, re.ASCII):
            raise InputError(f"--to {address}: {self.title} needs {self.address_hint}")
        try:
            target = urllib.parse.urlsplit(self._url)
            self._is_local, scheme = target.hostname in _LOOPBACK, target.scheme
        except ValueError:
            self._is_local, scheme = False, ""
        if scheme != "https" and not (scheme == "http" and self._is_local):
            raise InputError("--url: your credentials go there, so it must begin with https://")
        self._secrets = [os.environ.get(name, "") for name in self.variables]
        if not all(self._secrets):
            raise InputError(f"--send: set {' and '.join(self.variables)} in the environment")

    @abstractmethod
    def post(self, message: bytes, flush: bool = False) -> None:
        """With `flush`, all that waits in the queue is dropped first."""

    def _request(self, body: bytes, content_type: str) -> tuple[int, str]:
        handlers: list[Any] = [_NoRedirects, *[urllib.request.ProxyHandler({})] * self._is_local]
        request = urllib.request.Request(self._url, body, {"Content-Type": content_type})
        try:
            try:
                reply = urllib.request.build_opener(*handlers).open(request, timeout=_TIMEOUT_S)
            except urllib.error.HTTPError as refusal:
                reply = refusal
            with reply:
                return reply.status, reply.read(_MOST_REPLY_BYTES).decode(errors="replace").strip()
        except urllib.error.URLError as error:  # Raised only while connecting and sending.
            reason = self._shown(str(error.reason))
            raise CheckFailed(f"cannot reach {self.title}: {reason}; try again later") from None
        except (OSError, http.client.HTTPException):
            raise Unanswered(f"{self.title} did not answer; try again later") from None

    def _shown(self, text: str) -> str:
        """A server may echo the request."""
        for secret in sorted(self._secrets, key=len, reverse=True):
            for spelling in (secret, urllib.parse.quote_plus(secret), json.dumps(secret)[1:-1]):
                text = text.replace(spelling, "...")
        return ascii(text[:_SHOWN_CHARACTERS])


class Rock7(Provider):
    title, default_url = "Rock7", "https://rockblock.rock7.com/rockblock/MT"
    variables = "ROCK7_USERNAME", "ROCK7_PASSWORD"
    address_pattern, address_hint = r"\d{15}", "the modem's IMEI, of 15 digits"
    can_flush = True

    def post(self, message: bytes, flush: bool = False) -> None:
        fields = dict(zip(("username", "password"), self._secrets, strict=True))
        fields |= {"imei": self.address, "data": message.hex()} | (
            {"flush": "yes"} if flush else {}
        )
        body = urllib.parse.urlencode(fields).encode()
        status, reply = self._request(body, "application/x-www-form-urlencoded")
        verdict, code, *_ = *reply.split(",", 2), ""
        if verdict == "FAILED" and code in _ROCK7_ERRORS:
            raise CheckFailed(f"Rock7 gave error {code}: {_ROCK7_ERRORS[code]}")
        if verdict != "OK":
            kind = CheckFailed if verdict == "FAILED" or status >= 300 else Unanswered
            raise kind(f"Rock7 answered with HTTP {status}: {self._shown(reply)}; try again later")


class Cloudloop(Provider):
    title, default_url = "Cloudloop", "https://api.cloudloop.com/Data/DoSendSbdMessage"
    variables = ("CLOUDLOOP_TOKEN",)
    address_pattern, address_hint = r"\w{32}", "the id of the modem's thing, of 32 characters"

    def post(self, message: bytes, flush: bool = False) -> None:
        fields = {"token": self._secrets[0], "thing": self.address, "message": message.hex()}
        status, reply = self._request(json.dumps(fields).encode(), "application/json")
        # Its manual shows no reply, so only a JSON object without an error counts as success.
        try:
            answer = json.loads(reply)
        except (ValueError, RecursionError):
            answer = None
        if status < 300 and isinstance(answer, dict) and not answer.get("error"):
            return
        kind = Unanswered if status < 300 and not isinstance(answer, dict) else CheckFailed
        raise kind(
            f"Cloudloop answered with HTTP {status}: {self._shown(reply)}; check --to, and that "
            "CLOUDLOOP_TOKEN has the Admin permission"
        )


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    def redirect_request(self, *arguments: Any) -> None:
        return None


PROVIDERS: dict[str, type[Provider]] = {"rock7": Rock7, "cloudloop": Cloudloop}
