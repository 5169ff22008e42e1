"""How the core refuses an input."""


class Refusal(Exception):
    """An input that cannot be used. `detail` names the cause and the way out."""

    def __init__(self, detail: str, code: str = "invalid_request", field: str | None = None):
        # All three go to Exception so that a refusal survives the trip between processes.
        super().__init__(detail, code, field)
        self.detail = detail
        self.code = code
        self.field = field

    def __str__(self) -> str:
        return self.detail
