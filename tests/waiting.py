import time


def wait_until(condition, deadline_s=30):
    end_s = time.monotonic() + deadline_s
    while not condition():
        assert time.monotonic() < end_s, f"it did not happen in {deadline_s} s"
        time.sleep(0.002)
