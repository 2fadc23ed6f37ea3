"""Each function of the kernel beside its twin, and inputs for both."""

import datetime as dt
import pickle
import struct
from decimal import Decimal
from unittest import mock
from uuid import UUID

from asyncdb import Persistent, _record
from asyncdb._admin.state_check import check_state
from asyncdb._containers import keys, node
from asyncdb._model import Logged
from asyncdb._native import kernel
from asyncdb._objects import codec
from asyncdb._store import reachability
from asyncdb._store.log import compaction, entries, fs2


def in_python(module, function, *arguments):
    with mock.patch.object(module, "NATIVE", False):
        return function(*arguments)


class Target(Persistent):
    def __init__(self, number):
        self.number = number


NAME = f"{__name__}.Target"


def refer(target):
    return target.number, NAME


class Targets:
    """It notes the references that a load asks for."""

    def __init__(self):
        self.made = {}

    def reference(self, oid, class_name):
        return self.made.setdefault((oid, class_name), Target(oid))


def dump_in_c(state, name="Class", version=1):
    return kernel.dump_record(name, version, state, refer, Persistent)


def dump_in_python(state, name="Class", version=1):
    return codec.dump_state(name, version, state, refer, None, ())[0]


def described(value, seen):
    """Equal for two values only if their types, orders, bits and sharing are."""
    kind = type(value)
    if kind is float:
        return struct.pack("d", value)
    if kind is Target:
        return kind, value.number
    if kind is UUID:
        return kind, value.int, value.is_safe
    if kind not in (list, dict, tuple, set, frozenset) or (kind is frozenset and not value):
        return kind, repr(value)
    if id(value) in seen:
        return seen[id(value)]
    seen[id(value)] = len(seen)
    parts = [described(part, seen) for part in ([*value, *value.values()] if kind is dict else value)]
    return kind, sorted(parts, key=repr) if kind in (set, frozenset) else parts


def _loaded(load):
    targets = Targets()
    result = load(targets)
    return result and (*result[:2], described(result[2], {}), result[3], targets.made.keys())


def load_in_c(record, of_object=True):
    return _loaded(lambda targets: kernel.load_record(record, of_object, targets, lambda _: NAME))


def load_in_python(record, of_object=True):
    return _loaded(lambda targets: codec.load_record(record, of_object, targets))


def check_in_python(record):
    header = _record.decode(record)
    check_state(header)
    assert not header.blobs
    return header.class_name, header.oids


def sift_in_c(record):
    plain, others = kernel.sift_records([(16, record), (15, record)], 16)
    assert others == [(16, record), (15, record)][len(plain) :]
    return plain or None


def sift_in_python(record):
    class_name, oids = check_in_python(record)
    return not oids and not class_name.startswith("asyncdb.") and [16]


def of_entries(name):
    return lambda *arguments: in_python(entries, getattr(entries, name), *arguments)


def slots_in_python(*arguments):
    return in_python(compaction, compaction.record_slots, *arguments)


def table_in_python(table, method, *arguments):
    return in_python(reachability, getattr(table, method), *arguments)


def decode_node_in_c(data):
    return kernel.decode_node(data, node.CLASS_NAMES)


def decode_node_in_python(data):
    decoded = in_python(node, node.decode_node, data)
    return decoded.is_leaf, decoded.keys, decoded.entries, decoded.count


def encode_node_in_python(class_name, *fields):
    return in_python(node, node.encode_node, node.Node(*fields), class_name)


def encode_key_in_python(key):
    return in_python(keys, keys.encode_bound, key, None)


def encode_transaction_in_python(*arguments):
    pieces, outline = in_python(fs2, fs2.encode_transaction, *arguments)
    return [b"".join(pieces)], outline


def decode_transaction_in_python(encoded, position):
    return in_python(fs2, fs2.decode_transaction, encoded, position)


def records_in_python(encoded, headers):
    transaction = fs2.Transaction(*[None] * 11, encoded, headers)
    return in_python(fs2, transaction.records)


# Seeded inputs

POSITION = 4096
LEAVES = [
    *(
        None,
        True,
        False,
        0,
        1,
        255,
        256,
        -1,
        2**31,
        -(2**63),
        1.5,
        float("nan"),
        b"",
        b"\0a",
        "",
        "a",
        "é\ud800",
    ),
    *("tuple", "set", "date", "2024-02-29", NAME, Target(20), Target(2**40), (), frozenset()),
    *(dt.date(2024, 2, 29), dt.timedelta(-1, 2, 3), Decimal("-1.50"), UUID(int=2**127 + 5)),
    dt.datetime(1, 1, 1, fold=1),
    dt.datetime(2024, 12, 31, 23, 59, 59, 999_999, dt.UTC),
    dt.datetime(2024, 1, 2, tzinfo=dt.timezone(dt.timedelta(hours=-5), "EST")),
]


def random_value(random, made, depth=3):
    """The collections share parts, and lists and dicts may hold themselves."""
    if made and random.random() < 0.15:
        return random.choice(made)
    kind = random.choice([list, dict, tuple, set, frozenset, None, None, None]) if depth else None
    count = random.choice([0, 1, 1, 2, 3, 4])
    if kind is None:
        return random.choice(LEAVES)
    if kind in (list, dict):
        made.append(value := kind())
        parts = [random_value(random, made, depth - 1) for _ in range(count)]
        if kind is list:
            value += parts
        else:
            value.update(
                zip(random.sample(["a", "b", "tuple", 1, None, b"a", 1.5], count), parts, strict=True)
            )
        return value
    if kind is tuple:
        made.append(tuple(random_value(random, made, depth - 1) for _ in range(count)))
    else:
        made.append(kind(random.sample(random.choice([["a", "b", "é", ""], [-1, 0, 300, 2**40]]), count)))
    return made[-1]


def random_record(random):
    made = []
    fields = {name: random_value(random, made) for name in random.sample("abcd", random.randrange(4))}
    return dump_in_python(fields if random.random() < 0.7 else random_value(random, made))


PIECES = [
    *(bytes([opcode]) for opcode in b"(]}aesu\x86N"),
    *(b"h%c" % index for index in range(6)),
    *(b"K\x01", b"K\x14", *(pickle.dumps(text, 3)[2:-3] for text in ("tuple", "set", "date", NAME))),
]


def random_program(random, oids=(1, 20)):
    """Opcodes in an order that no pickler gives, though the stack mostly has what they need."""
    program, stack, memo_size = [], "", 0
    # By opcode, what the stack must end with, and what takes the place of that.
    effects = {b"a": ("l.", "l"), b"s": ("d..", "d"), b"\x86": ("..", "v")}
    for _ in range(random.randrange(2, 40)):
        piece = random.choice(PIECES)
        if piece in effects:
            needed, left = effects[piece]
            top = stack[-len(needed) :]
            if len(top) < len(needed) or "(" in top or (needed[0] != "." and top[0] not in (needed[0], "g")):
                continue
            if piece == b"\x86" and top not in ("tl", "tg", "it"):
                continue
            stack = stack[: -len(needed)] + left
        elif piece in (b"e", b"u"):
            below = stack.rpartition("(")[0]
            if not below.endswith(("l" if piece == b"e" else "d", "g")):
                continue
            stack = below
        elif piece[:1] == b"h" and piece[1] >= memo_size:
            continue
        else:
            stack += dict(zip(b"(]}hXKN", "(ldgtiv", strict=True))[piece[0]]
        program.append(piece)
        if piece[:1] in b"]}X\x86" and random.random() < 0.9:
            program.append(b"q%c" % memo_size)
            memo_size += 1
    body = b"](" + b"".join(program) + b"e" * stack.count("(") + b"e"
    return _record.encode("Class", 1, oids, [], b"\x01\x80\x03" + body + b".")


def random_plain_record(random):
    def value(depth):
        kind = random.choice([list, dict, None]) if depth else None
        if kind is None:
            return random.choice(LEAVES[:17])
        parts = [value(depth - 1) for _ in range(random.randrange(4))]
        return parts if kind is list else dict(zip(["a", 1, None], parts, strict=False))

    return dump_in_python(value(3), random.choice(["Class"] * 9 + ["asyncdb.Counter"]))


def random_entries(random):
    """Some are of one oid, and they come in sorted runs."""
    numbers = [0, 1, 4, 255, 256, 2**32 - 1]
    fields = [[*numbers, 2**64 - 1], [*numbers, 2**63], numbers, [*numbers, 2**64 - 4], numbers]
    runs = [
        sorted(entries.ENTRY.pack(*map(random.choice, fields)) for _ in range(random.randrange(5)))
        for _ in range(random.randrange(7))
    ]
    return b"".join(entry for run in runs for entry in run)


def random_node(random):
    entries = [
        node.reference_entry(random.getrandbits(64)),
        node.value_entry(dump_in_python(random_value(random, [], 1), "")),
        node.value_entry(dump_in_python([Target(30), Target(20)], "")),
        node.RAW + random.randbytes(random.randrange(10)),
    ]
    size = random.randrange(6)
    return (
        random.choice(sorted(node.CLASS_NAMES)),
        not size or random.random() < 0.5,
        [random.randbytes(random.randrange(5)) for _ in range(size)],
        random.choices(entries, k=size),
        random.getrandbits(random.choice([0, 8, 63])),
    )


def random_transaction(random):
    records = {
        random.getrandbits(64): random.randbytes(random.randrange(20)) for _ in range(random.randrange(4))
    }
    previous = {oid: random.getrandbits(64) for oid in records if random.random() < 0.5}
    labels = random.choices(["", "ada", "é\0"], k=2)
    given = random.choice([records.items(), list(records.items())])
    logged = Logged(random.getrandbits(64), *labels, random.randbytes(random.randrange(6)), given)
    return logged, random.choice(fs2.MARKERS), POSITION, random.getrandbits(64), previous


def damaged(random, data):
    data = bytearray(data)
    for _ in range(random.choice([0, 1, 1, 1, 2, 4])):
        at, other = random.randrange(len(data) + 1), random.randrange(len(data) + 1)
        match random.randrange(7):
            case 0:
                del data[at:]
            case 1:
                del data[at : at + random.randrange(1, 5)]
            case 2:
                data[at:at] = data[other : other + random.randrange(1, 12)]
            case 3:
                data[at : at + 4] = random.choice([b"\xff\xff\xff\xff", b"\xff\xff\xff\x7f", bytes(4)])
            case 4:
                data[at : at + 1] = random.choice([*PIECES, b"0", b"9", random.randbytes(1)])
            case _ if at < len(data):
                data[at] = (
                    random.choice([data[at] ^ 1 << random.randrange(8), data[at] + 1, data[at] - 1]) % 256
                )
    return bytes(data)


def resealed(encoded):
    """With the seal that its fields now call for, so that damage gets past that check."""
    with mock.patch.object(fs2, "seal", mock.MagicMock(return_value=mock.ANY)) as seal:
        try:
            decode_transaction_in_python(encoded, POSITION)
        except ValueError:
            if not seal.called:
                return encoded
    at = fs2.WORD + len(seal.call_args.args[1])
    return encoded[:at] + struct.pack("<I", fs2.seal(*seal.call_args.args)) + encoded[at + 4 :]
