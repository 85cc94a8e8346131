"""The frames of a live input that wait to be sent. Never imports torch."""

import threading
from collections import deque
from collections.abc import Iterable, Iterator

from msdec.pipeline.items import Item

_MOST_BYTES = 1 << 26


class Backlog:
    """Buffers frames on a background thread. When full it blocks, or during an outage drops the oldest.

    Attributes:
        is_in_outage: The sender sets it.
        has_ended: Whether the input has.
    """

    def __init__(self, items: Iterable[Item[bytes]]) -> None:
        self.is_in_outage = self.has_ended = False
        self.dropped = 0
        self._waiting: deque[Item[bytes]] = deque()
        self._bytes = 0
        self._fault: BaseException | None = None
        self._changed = threading.Condition()
        threading.Thread(target=self._fill, args=[items], name="msdec-backlog", daemon=True).start()

    def __iter__(self) -> Iterator[Item[bytes]]:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._waiting or self.has_ended)
                if not self._waiting:
                    break
                item = self._take_oldest()
            yield item
        if self._fault:
            raise self._fault

    def __len__(self) -> int:
        return len(self._waiting)

    def _take_oldest(self) -> Item[bytes]:
        item = self._waiting.popleft()
        self._bytes -= _size_of(item)
        self._changed.notify_all()
        return item

    def _fill(self, items: Iterable[Item[bytes]]) -> None:
        try:
            for item in items:
                with self._changed:
                    while self._waiting and self._bytes + _size_of(item) > _MOST_BYTES:
                        if self.is_in_outage:
                            self._take_oldest()
                            self.dropped += 1
                        else:
                            self._changed.wait(0.1)  # an outage may begin meanwhile
                    self._waiting.append(item)
                    self._bytes += _size_of(item)
                    self._changed.notify_all()
        except BaseException as error:
            self._fault = error
        finally:
            with self._changed:
                self.has_ended = True
                self._changed.notify_all()


def _size_of(item: Item[bytes]) -> int:
    return len(item.content or b"") + 1024  # with the item itself
