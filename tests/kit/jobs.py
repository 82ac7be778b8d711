"""Jobs that a cluster's workers can import."""

import os
import resource
import signal
import time


def hang_once(out, mark):
    """The first attempt leaves half its work, names its process in `mark`, and hangs."""
    if not mark.exists():
        (out / "half").touch()
        mark.write_text(str(os.getpid()))
        time.sleep(600)
    (out / "whole").touch()


def threads_in_use():
    """By numba, and by the BLAS of NumPy and of SciPy."""
    import numba
    import scipy.linalg  # noqa: F401
    from threadpoolctl import threadpool_info

    return [numba.get_num_threads(), *(each["num_threads"] for each in threadpool_info())]


def write_with_too_little_room(write, path, *arguments):
    """Once freely, and once with the system refusing the file's last hundredth."""
    write(path, *arguments)
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (path.stat().st_size * 99 // 100, resource.RLIM_INFINITY))
    write(path, *arguments)


def whole_image(image, window):
    return image
