"""The released import path of `tvbo.storage.store`."""

from tvbo.storage.store import FORMAT_VERSION, Store, StoreError

__all__ = ["FORMAT_VERSION", "Store", "StoreError"]
