"""Encryption of blocks, and of the paths that a logged transaction wrote.

`cryptography` is imported on first use: it takes longer to import than the rest of asyncdb takes to open.
"""

import hashlib
import hmac
import os
import threading
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from cryptography.hazmat.primitives.ciphers import CipherContext

IV_SIZE = 16
NONCE_SIZE = 12


class Encrypted(NamedTuple):
    name: bytes
    mac: bytes
    body: bytes


class _Keys(NamedTuple):
    cipher: bytes
    mac: bytes
    paths: bytes


class _PerThread(threading.local):
    aes: "CipherContext | None" = None


def key_check(key: bytes) -> bytes:
    """16 bytes that tell this key from any other, and give nothing of it away."""
    return hmac.digest(key, b"asyncdb key check", "sha256")[:16]


class Cipher:
    """What one blob key encrypts. Any thread may use it."""

    def __init__(self, key: bytes) -> None:
        self._key = key
        self._per_thread = _PerThread()

    def encrypt(self, plaintext: bytes | memoryview) -> Encrypted:
        """Equal plaintexts give equal results, which is what lets the store keep them once."""
        mac = hmac.digest(self._keys.mac, plaintext, "sha256")
        body = self._apply_keystream(mac, plaintext)
        return Encrypted(hashlib.sha256(body).digest(), mac, body)

    def decrypt(self, mac: bytes, body: bytes) -> bytes:
        """Raises `ValueError` unless `encrypt` gave this MAC and body under this key."""
        plaintext = self._apply_keystream(mac, body)
        if not hmac.compare_digest(mac, hmac.digest(self._keys.mac, plaintext, "sha256")):
            raise ValueError("a block does not match its MAC")
        return plaintext

    def conceal(self, data: bytes) -> bytes:
        """Encrypts and authenticates. Unlike blocks, equal inputs do not show as equal."""
        from cryptography.hazmat.primitives.ciphers.aead import AESGCM

        nonce = os.urandom(NONCE_SIZE)
        return nonce + AESGCM(self._keys.paths).encrypt(nonce, data, None)

    def reveal(self, data: bytes) -> bytes:
        """Raises `ValueError` unless `conceal` gave `data` under this key."""
        from cryptography.exceptions import InvalidTag
        from cryptography.hazmat.primitives.ciphers.aead import AESGCM

        try:
            return AESGCM(self._keys.paths).decrypt(data[:NONCE_SIZE], data[NONCE_SIZE:], None)
        except (InvalidTag, ValueError):
            raise ValueError("concealed data was changed, or belongs to another blob key") from None

    @cached_property
    def _keys(self) -> _Keys:
        from cryptography.hazmat.primitives.hashes import SHA256
        from cryptography.hazmat.primitives.kdf.hkdf import HKDF

        derived = HKDF(SHA256(), length=96, salt=None, info=b"asyncdb blocks 1").derive(self._key)
        return _Keys(derived[:32], derived[32:64], derived[64:])

    def _apply_keystream(self, mac: bytes, data: bytes | memoryview) -> bytes:
        # Making a context takes as long as encrypting a whole block, so each thread keeps one.
        aes = self._per_thread.aes
        if aes is None:
            from cryptography.hazmat.primitives import ciphers

            algorithm, mode = ciphers.algorithms.AES(self._keys.cipher), ciphers.modes.CTR(bytes(IV_SIZE))
            aes = self._per_thread.aes = ciphers.Cipher(algorithm, mode).encryptor()
        aes.reset_nonce(mac[:IV_SIZE])
        return aes.update(data)
