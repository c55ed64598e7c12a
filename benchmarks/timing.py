"""Timing, and tables in Markdown."""

import time

import numpy as np


def turns(*calls, seconds=1.0, rounds=3):
    """[call, round]: its shortest time. In turns, a slow spell of the machine hits all."""
    best = np.full((len(calls), rounds), np.inf)
    for call in calls:
        call()
    for turn in range(rounds):
        for index, call in enumerate(calls):
            time.sleep(0.05)  # for the last one's threads to stop spinning
            best[index, turn] = shortest(call, seconds / rounds)
    return best


def best_times(*calls, **options):
    return turns(*calls, **options).min(axis=1).tolist()


def shortest(call, seconds):
    """Of as many calls as fit in, or of one."""
    best, deadline = float("inf"), time.perf_counter() + seconds
    while True:
        start = time.perf_counter()
        call()
        best = min(best, time.perf_counter() - start)
        if time.perf_counter() > deadline:
            return best


def spread(times, units):
    """The median of the turns' own ratios, and their middle half."""
    low, middle, high = np.percentile(np.divide(times, units), [25, 50, 75])
    return f"{middle:.3g}× ({low:.3g}–{high:.3g})"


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
