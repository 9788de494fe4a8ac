"""Ask the hub patiently: a busy server or a dropped connection is tried again, later each time.

`huggingface_hub` has a backoff too, but it reaches only some of the requests that `datasets` makes, and it does not
let its caller choose the statuses or the tries for those. This client goes beneath all of them.
"""

import re
import time
from collections.abc import Callable
from contextlib import suppress
from email.utils import parsedate_to_datetime
from importlib import import_module
from typing import Any, NoReturn

import huggingface_hub
from huggingface_hub.utils import parse_ratelimit_headers

from fz.data.sources.context import InterruptedReadingError
from fz.runtime.terminal import note

# The hub's client takes, and raises, only the types of its own HTTP library, which version 2 changed.
httpx: Any = import_module("httpx" if huggingface_hub.__version__.startswith("1.") else "httpx2")

MAX_TRIES = 12
FIRST_WAIT_SECONDS = 0.5
_MAX_WAIT_SECONDS = 60
_MAX_ASKED_SECONDS = 3_600
_TIMEOUT_SECONDS = 30
_FORBIDDEN_TRIES = 4


class PatientClient(httpx.Client):
    """An HTTP client that retries. Until the hub has answered once, having no network is reported at once."""

    def __init__(self, *, has_answered: bool = False, tell: Callable[[str], None] = note) -> None:
        super().__init__(follow_redirects=True, timeout=_TIMEOUT_SECONDS)
        self._has_answered, self._tell = has_answered, tell

    def send(self, request: Any, **options: Any) -> Any:
        """Return the first answer that is not a passing failure."""
        for attempt in range(1, MAX_TRIES + 1):
            asked = None
            try:
                response = super().send(request, **options)
            except httpx.TransportError as error:
                is_unreachable = isinstance(error, httpx.ConnectError | httpx.TimeoutException | httpx.ProxyError)
                if isinstance(error, httpx.UnsupportedProtocol) or (is_unreachable and not self._has_answered):
                    raise
                cause = str(error) or type(error).__name__
            else:
                self._has_answered = True
                if not _may_pass(response, attempt):
                    return response
                response.close()
                cause, asked = f"{response.status_code} {response.reason_phrase}".strip(), asked_wait(response.headers)
            if asked and asked > _MAX_ASKED_SECONDS:
                cause += f", and it asks for a pause of {asked:,.0f} seconds"
                break
            if attempt < MAX_TRIES:
                backoff = min(FIRST_WAIT_SECONDS * 2 ** (attempt - 1), _MAX_WAIT_SECONDS)
                seconds = max(asked or 0, backoff)
                self._tell(f"The hub failed ({cause}). Waiting {seconds:.3g} s before try {attempt + 1} of {MAX_TRIES}")
                time.sleep(seconds)
        return self.give_up(
            f"The Hugging Face hub keeps failing ({cause}). What is staged so far is kept: "
            "run the same command later to go on from there."
        )

    def give_up(self, message: str) -> NoReturn:
        """End the work that needed the request."""
        raise InterruptedReadingError(message)


def _may_pass(response: Any, attempt: int) -> bool:
    if response.status_code == 403:  # the hub names its own reasons, but its storage also refuses a link that is stale
        return "X-Error-Code" not in response.headers and attempt < _FORBIDDEN_TRIES
    return response.status_code in (408, 429) or response.is_server_error


def asked_wait(headers: Any) -> float | None:
    """Return the seconds that a response asks to wait, by `Retry-After` or by the hub's own `RateLimit`."""
    value = headers.get("Retry-After", "").strip()
    if re.fullmatch(r"[0-9]+(\.[0-9]+)?", value):
        return float(value)
    with suppress(ValueError):
        return parsedate_to_datetime(value).timestamp() - time.time()
    limit = parse_ratelimit_headers(headers)
    return limit.reset_in_seconds if limit and not limit.remaining else None
