"""A range coder with a window of 64 bits, which moves on by 32 at a time. No message is another's prefix."""

from __future__ import annotations

from decsp_mpi.errors import MessageError

# No coded message starts with this byte.
RESERVED_BYTE = 0xFF
_FIRST_RANGE = RESERVED_BYTE << 56
_WINDOW = 2**64
_NARROWEST = 2**32

# A signed number is unary this far, and Elias gamma beyond.
_UNARY_NUMBERS = 4
_LONGEST_GAMMA = 24


class Writer:
    def __init__(self) -> None:
        self._low = 0  # above the window, it holds a carry
        self._range = _FIRST_RANGE
        self._message = bytearray()

    def put_slots(self, first: int, count: int, bits: int) -> None:
        """Narrows the interval to `count` of its 2^bits slots, from `first` on."""
        slot_width = self._range >> bits
        self._low += slot_width * first
        self._range = slot_width * count
        if self._range < _NARROWEST:
            self._emit(4)
            self._low = (self._low << 32) % _WINDOW
            self._range <<= 32

    def put_bits(self, value: int, bits: int) -> None:
        self.put_slots(value, 1, bits)

    def put_number(self, number: int) -> None:
        rank = 2 * number - 1 if number > 0 else -2 * number
        excess = max(rank - _UNARY_NUMBERS + 1, 1)
        bits = excess.bit_length() - 1
        for _ in range(min(rank, _UNARY_NUMBERS) + bits):
            self.put_bits(1, 1)
        self.put_bits(0, 1)
        self.put_bits(excess - 2**bits, bits)

    def close(self) -> bytes:
        count, distance = _closing_bytes(self._low, self._range)
        self._low += distance
        self._emit(count)
        return bytes(self._message)

    def _emit(self, count: int) -> None:
        carry, window = divmod(self._low, _WINDOW)
        position = len(self._message)
        while carry:
            position -= 1
            carry, self._message[position] = divmod(self._message[position] + carry, 256)
        self._message += window.to_bytes(8, "big")[:count]


class Reader:
    def __init__(self, message: bytes) -> None:
        self._message = message
        self._position = 8
        self._offset = self._last(8)  # the window less the writer's low
        self._range = _FIRST_RANGE

    def peek_slot(self, bits: int) -> int:
        """The slot, of 2^bits, in which the message lies."""
        slot = self._offset // (self._range >> bits)
        if slot >> bits:
            raise corrupt()
        return slot

    def take_slots(self, first: int, count: int, bits: int) -> None:
        slot_width = self._range >> bits
        self._offset -= slot_width * first
        self._range = slot_width * count
        if self._range < _NARROWEST:
            self._position += 4
            self._offset = self._offset << 32 | self._last(4)
            self._range <<= 32

    def take_bits(self, bits: int) -> int:
        value = self.peek_slot(bits)
        self.take_slots(value, 1, bits)
        return value

    def take_number(self) -> int:
        rank = 0
        while self.take_bits(1):
            rank += 1
            if rank > _UNARY_NUMBERS + _LONGEST_GAMMA:
                raise corrupt()
        if (bits := rank - _UNARY_NUMBERS) > 0:
            rank = 2**bits + self.take_bits(bits) + _UNARY_NUMBERS - 1
        return (rank + 1) // 2 if rank % 2 else -rank // 2

    def close(self) -> None:
        """The message must end exactly as the writer would have ended it."""
        count, distance = _closing_bytes(self._last(8) - self._offset, self._range)
        if self._offset != distance or self._position - 8 + count != len(self._message):
            raise corrupt()

    def _last(self, count: int) -> int:
        """The last bytes of the window. Past the message's end it reads zeros."""
        return int.from_bytes(
            self._message[self._position - count : self._position].ljust(count, b"\0"), "big"
        )


def corrupt() -> MessageError:
    return MessageError("an entropy-coded message is too short, too long or corrupt")


def _closing_bytes(low: int, width: int) -> tuple[int, int]:
    """The fewest bytes that stay in the interval whatever follows them, and their distance above `low`."""
    count, unit = 1, 2**56
    while -low % unit + unit > width:
        count, unit = count + 1, unit >> 8
    return count, -low % unit
