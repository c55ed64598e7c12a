"""Timing, and tables in Markdown."""

import time

import numpy as np


def best_times(*calls, seconds=1.0, rounds=3):
    """The shortest time of each call. They take turns, so a slow spell of the machine hits all."""
    best = [float("inf")] * len(calls)
    for call in calls:
        call()
    for _ in range(rounds):
        for index, call in enumerate(calls):
            time.sleep(0.05)  # for the last one's threads to stop spinning
            deadline = time.perf_counter() + seconds / rounds
            while True:
                start = time.perf_counter()
                call()
                best[index] = min(best[index], time.perf_counter() - start)
                if time.perf_counter() > deadline:
                    break
    return best


def relative_error(found, expected):
    """The larger of the relative errors in the value and in the gradient."""
    pairs = zip(found, expected, strict=True)
    return max(np.linalg.norm(np.ravel(a) - np.ravel(b)) / np.linalg.norm(b) for a, b in pairs)


def require_agreement(found, expected):
    error = relative_error(found, expected)
    if not error < 1e-9:
        raise SystemExit(f"A peer differs by {error:.1e}, so the comparison would be void.")


def duration(seconds):
    scale, unit = next(
        pair
        for pair in ((1, "s"), (1e-3, "ms"), (1e-6, "µs"), (1e-9, "ns"), (1e-12, "ps"))
        if seconds >= pair[0]
    )
    return f"{seconds / scale:.3g} {unit}"


def table(title, *header):
    print(f"\n{title}\n\n| " + " | ".join(header) + " |\n|" + "---|" * len(header))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
