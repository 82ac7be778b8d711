"""matplotlib is not thread-safe, and slow to load: import and use the other modules here under this lock."""

import threading

DRAWING = threading.Lock()
