"""Pictures and plots.

matplotlib is not thread-safe, and slow to load: import and use the modules that need it under `DRAWING`.
"""

import threading

DRAWING = threading.Lock()
