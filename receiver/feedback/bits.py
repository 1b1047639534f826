"""Fields of any width, most significant bit first."""

from receiver.wire.envelope import MalformedError


class Writer:
    def __init__(self) -> None:
        self._value = self.length = 0

    def put(self, value: int, width: int) -> None:
        self._value, self.length = self._value << width | value, self.length + width

    def put_rice(self, value: int, width: int) -> None:
        """`value >> width` ones, a zero, and the low `width` bits."""
        high = value >> width
        self.put((1 << high + 1) - 2, high + 1)
        self.put(value - (high << width), width)

    def as_bytes(self) -> bytes:
        """Filled up with zeros."""
        return (self._value << -self.length % 8).to_bytes((self.length + 7) // 8)


class Reader:
    def __init__(self, data: bytes) -> None:
        self._data, self._position = data, 0

    def take(self, width: int) -> int:
        start, stop = self._position, self._position + width
        if stop > 8 * len(self._data):
            raise MalformedError("the grant is cut short, or is for another cell")
        self._position = stop
        return int.from_bytes(self._data[start // 8 : (stop + 7) // 8]) >> -stop % 8 & (1 << width) - 1

    def take_rice(self, width: int) -> int:
        high = 0
        while self.take(1):
            high += 1
        return high << width | self.take(width)

    def finish(self) -> None:
        if self.take(-self._position % 8) or self._position < 8 * len(self._data):
            raise MalformedError("the grant is too long, or is for another cell")
