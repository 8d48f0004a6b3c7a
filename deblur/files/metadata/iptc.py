"""IPTC records, as one of the resources in a block of Photoshop's."""

_MARK, _RECORDS = b"8BIM", b"\x04\x04"


def as_resource(records: bytes) -> bytes:
    """A block that holds only these."""
    return _MARK + _RECORDS + bytes(2) + len(records).to_bytes(4) + _even(records)


def records_in(block: bytes | None) -> bytes | None:
    """Those of a block, if it has any."""
    place = 0
    while block and block[place : place + 4] == _MARK and place + 12 <= len(block):
        start = place + 6 + (block[place + 6] + 2) // 2 * 2 + 4  # After a name and a length.
        body = block[start : start + int.from_bytes(block[start - 4 : start])]
        if block[place + 4 : place + 6] == _RECORDS:
            return body
        place = start + len(_even(body))
    return None


def _even(data: bytes) -> bytes:
    return data + bytes(len(data) % 2)
