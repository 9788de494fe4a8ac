"""Ask the hub patiently: a busy server or a dropped connection is tried again, later each time."""

import re
import time
from collections.abc import Callable
from contextlib import suppress
from email.utils import parsedate_to_datetime
from typing import Any, NoReturn

import httpx2

from fz.data.sources.context import InterruptedReadingError
from fz.runtime.terminal import note

MAX_TRIES = 12
FIRST_WAIT_SECONDS = 0.5
_MAX_WAIT_SECONDS = 60
_MAX_ASKED_SECONDS = 3_600
_TIMEOUT_SECONDS = 30
_PASSING_STATUSES = (408, 429, 500, 502, 503, 504)
_RATE_LIMIT = re.compile(r"\br=0\s*;\s*t=(\d+)")  # nothing remains, until so many seconds from now


class PatientClient(httpx2.Client):
    """An HTTP client that retries. Until the hub has answered once, having no network is reported at once."""

    def __init__(self, *, has_answered: bool = False, tell: Callable[[str], None] = note) -> None:
        super().__init__(follow_redirects=True, timeout=_TIMEOUT_SECONDS)
        self._has_answered, self._tell = has_answered, tell

    def send(self, request: httpx2.Request, **options: Any) -> httpx2.Response:
        """Return the first answer that is not a passing failure."""
        for attempt in range(1, MAX_TRIES + 1):
            asked = None
            try:
                response = super().send(request, **options)
            except httpx2.TransportError as error:
                is_unreachable = isinstance(error, httpx2.ConnectError | httpx2.TimeoutException | httpx2.ProxyError)
                if isinstance(error, httpx2.UnsupportedProtocol) or (is_unreachable and not self._has_answered):
                    raise
                cause = str(error) or type(error).__name__
            else:
                self._has_answered = True
                if response.status_code not in _PASSING_STATUSES:
                    return response
                response.close()
                cause, asked = f"{response.status_code} {response.reason_phrase}", asked_wait(response.headers)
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


def asked_wait(headers: Any) -> float | None:
    """Return the seconds that a response asks to wait, by `Retry-After` or by the hub's own `RateLimit`."""
    value = headers.get("Retry-After", "").strip()
    if re.fullmatch(r"[0-9]+(\.[0-9]+)?", value):
        return float(value)
    with suppress(ValueError):
        return parsedate_to_datetime(value).timestamp() - time.time()
    match = _RATE_LIMIT.search(headers.get("RateLimit", ""))
    return float(match[1]) if match else None
