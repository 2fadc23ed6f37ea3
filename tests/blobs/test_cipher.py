import hashlib
import hmac

import pytest
from cryptography.hazmat.primitives import ciphers
from hypothesis import given
from hypothesis import strategies as st

from asyncdb._blobs.cipher import Cipher, key_check

KEY, OTHER_KEY = bytes(range(32)), bytes(32)


def test_a_block_is_encrypted_as_the_format_page_says():
    extracted, info = hmac.digest(bytes(32), KEY, "sha256"), b"asyncdb blocks 1"
    cipher_key = hmac.digest(extracted, info + b"\x01", "sha256")
    mac_key = hmac.digest(extracted, cipher_key + info + b"\x02", "sha256")
    plaintext = b"sixteen bytes..." * 2
    mac = hmac.digest(mac_key, plaintext, "sha256")
    counters = mac[:16] + (int.from_bytes(mac[:16]) + 1).to_bytes(16)
    keystream = (
        ciphers.Cipher(ciphers.algorithms.AES(cipher_key), ciphers.modes.ECB()).encryptor().update(counters)
    )
    body = bytes(a ^ b for a, b in zip(plaintext, keystream, strict=True))
    assert Cipher(KEY).encrypt(plaintext) == (hashlib.sha256(body).digest(), mac, body)


@given(st.lists(st.binary(), max_size=5))
def test_a_block_does_not_depend_on_those_before_it(plaintexts):
    cipher = Cipher(KEY)
    assert list(map(cipher.encrypt, plaintexts)) == [Cipher(KEY).encrypt(each) for each in plaintexts]


@given(st.binary(min_size=1), st.integers(0))
def test_only_the_unchanged_block_decrypts_and_only_under_its_key(plaintext, place):
    _, mac, body = Cipher(KEY).encrypt(plaintext)
    assert Cipher(KEY).decrypt(mac, body) == plaintext
    changed = bytearray(body)
    changed[place % len(body)] ^= 1
    for key, attempt in [(KEY, bytes(changed)), (KEY, body[:-1]), (OTHER_KEY, body)]:
        with pytest.raises(ValueError, match="MAC"):
            Cipher(key).decrypt(mac, attempt)


@given(st.binary(), st.integers(0))
def test_concealed_data_is_authenticated_and_never_repeats(data, place):
    concealed = Cipher(KEY).conceal(data)
    assert Cipher(KEY).reveal(concealed) == data
    assert Cipher(KEY).conceal(data) != concealed
    for key, attempt in [(KEY, concealed[: place % len(concealed)]), (OTHER_KEY, concealed)]:
        with pytest.raises(ValueError, match="concealed"):
            Cipher(key).reveal(attempt)


def test_the_key_check_tells_keys_apart():
    assert key_check(KEY) == key_check(bytes(range(32))) != key_check(OTHER_KEY)
