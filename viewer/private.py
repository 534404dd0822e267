"""A viser server that only its own page can use."""

from __future__ import annotations

import ipaddress
import socket
from http import HTTPStatus
from typing import Any
from urllib.parse import urlsplit

import viser
import websockets.asyncio.server

from neural_radiosity.base.errors import NeuralRadiosityError


def require_address(host: str) -> None:
    """viser tries the next port if one is busy, but waits for ever on a host that is not ours."""
    try:
        family, *_, address = socket.getaddrinfo(host, 0, type=socket.SOCK_STREAM)[0]
        socket.create_server(address[:2], family=family).close()
    except (OSError, UnicodeError) as error:
        raise NeuralRadiosityError(
            f"Cannot listen on '{host}': {error}. Give --host an address of this machine."
        ) from None


def is_own_page(hosts: list[str], origins: list[str], listening_on: str) -> bool:
    """Whether a request with these Host and Origin headers comes from the page that we serve."""
    try:
        (host,) = hosts
        own = ("localhost", listening_on.lower(), socket.gethostname().lower())
        # Any other name could be a stranger's, pointed at this machine (DNS rebinding).
        if (name := urlsplit(f"//{host}").hostname or "") not in own:
            ipaddress.ip_address(name)
        return all(urlsplit(origin).netloc.lower() == host.lower() for origin in origins)
    except ValueError:
        return False


class PrivateServer(viser.ViserServer):
    def __init__(self, host: str, port: int) -> None:
        serve = websockets.asyncio.server.serve

        def checked_serve(*arguments: Any, process_request: Any, **options: Any) -> Any:
            def check(connection: Any, request: Any) -> Any:
                hosts, origins = map(request.headers.get_all, ("Host", "Origin"))
                if not is_own_page(hosts, origins, host):
                    reason = "Open the viewer by the address that it printed.\n"
                    return connection.respond(HTTPStatus.FORBIDDEN, reason)
                return process_request(connection, request)

            checked.append(True)
            return serve(*arguments, process_request=check, **options)

        # viser checks no Origin, and has no hook for that.
        checked: list[bool] = []
        websockets.asyncio.server.serve = checked_serve  # type: ignore[assignment, misc]
        try:
            super().__init__(host, port, "neural-radiosity", verbose=False)
        finally:
            websockets.asyncio.server.serve = serve  # type: ignore[misc]
        if not checked:
            self.stop()
            raise NeuralRadiosityError("This viser cannot be kept private. Install viser 1.1.")

    def request_share_url(self, verbose: bool = True) -> None:
        """A page can ask for a public tunnel even without the button. It gets none."""
