"""Reading a live input on a thread of its own. A serial port's own buffer holds only a few hundredths of a second."""

import io
import threading
from typing import Any

_MOST_HELD = 1 << 22  # bytes; 45 seconds at 921,600 baud. Beyond that the sender must wait
_MOST_AT_ONCE = 1 << 16
_LOOK_EVERY = 0.1  # seconds


class ReadAhead(io.RawIOBase):
    """Buffers a file on a background thread. The end or an error is reported only after the buffered data.

    Attributes:
        is_stopped: Set it to end the file here. A signal handler may do that.
    """

    def __init__(self, file: Any, closes: bool) -> None:
        self.is_stopped = False
        self._file, self._closes = file, closes
        self._held = bytearray()
        self._fault: OSError | None = None
        self._changed = threading.Condition()
        threading.Thread(target=self._fill, name="msdec-input", daemon=True).start()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        with self._changed:
            while not (self._held or self.is_stopped):
                self._changed.wait(_LOOK_EVERY)
            if self._fault and not self._held:
                raise self._fault
            count = min(len(buffer), len(self._held))
            buffer[:count] = self._held[:count]
            del self._held[:count]
            self._changed.notify_all()
            return count

    def close(self) -> None:
        self.is_stopped = True
        super().close()

    def _fill(self) -> None:
        raw = getattr(self._file, "raw", self._file)  # Python could not end while this thread held a buffer's lock
        try:
            while not self.is_stopped and (part := raw.read(_MOST_AT_ONCE)):
                with self._changed:
                    self._held += part
                    self._changed.notify_all()
                    while len(self._held) > _MOST_HELD and not self.is_stopped:
                        self._changed.wait(_LOOK_EVERY)
        except OSError as error:
            self._fault = error
        finally:
            with self._changed:
                self.is_stopped = True
                self._changed.notify_all()
            if self._closes:
                self._file.close()
