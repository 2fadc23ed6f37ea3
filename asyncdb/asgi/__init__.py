"""For ASGI applications: a transaction for each request, and blobs as responses."""

from typing import TYPE_CHECKING

from asyncdb.asgi._middleware import TransactionMiddleware

__all__ = ["BlobResponse", "TransactionMiddleware"]

if TYPE_CHECKING:
    from asyncdb.asgi._blob_response import BlobResponse
else:

    def __getattr__(name: str) -> object:
        # Only `BlobResponse` needs starlette.
        if name != "BlobResponse":
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from asyncdb.asgi._blob_response import BlobResponse

        return BlobResponse
