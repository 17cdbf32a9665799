"""How a solve ends."""

from ..functions.composite import Multipliers


class Stop(Exception):
    def __init__(self, status: str, message: str, certificate: Multipliers | None = None) -> None:
        super().__init__(message)
        self.status, self.message, self.certificate = status, message, certificate
