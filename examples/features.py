"""A visual sensor, which either analyses each picture on the node or leaves that to the tenant.

With the setting `send = "features"`, each sample holds the picture's strongest corners (Harris),
each with a descriptor of 128 bits (BRIEF). `unpack` and `match` work on those at the other end.
With `send = "picture"`, each picture goes as a JPEG file.
"""

import base64
import itertools
import json
import os
import random
import time

import numpy as np

FEATURE = np.dtype([("x", "<u2"), ("y", "<u2"), ("descriptor", "u1", 16)])
RADIUS = 15  # of the patch that a descriptor describes
# Each bit compares two pixels of the patch. They are the same two on every node.
_dice = random.Random(0)
PAIRS = np.array([round(RADIUS * (2 * _dice.random() - 1)) for _ in range(512)]).reshape(2, 2, 128)


def around(values, combine):
    """Combines each value with its neighbours in a square of 5 by 5."""
    for _ in range(2):
        padded = np.pad(values, 1, mode="edge")
        rows = combine(combine(padded[:-2], padded[1:-1]), padded[2:])
        values = combine(combine(rows[:, :-2], rows[:, 1:-1]), rows[:, 2:])
    return values


def find_features(grey, count):
    grey = grey.astype(np.float32)
    dy, dx = np.gradient(grey)
    xx, yy, xy = (around(product, np.add) for product in (dx * dx, dy * dy, dx * dy))
    score = xx * yy - xy * xy - 0.04 * (xx + yy) ** 2
    is_corner = (score == around(score, np.maximum)) & (score > 1e6)  # less is noise
    y, x = np.array(np.nonzero(is_corner[RADIUS:-RADIUS, RADIUS:-RADIUS])) + RADIUS
    best = np.argsort(-score[y, x])[:count]
    y, x, smooth = y[best], x[best], around(grey, np.add)
    first, second = (smooth[y[:, None] + down, x[:, None] + across] for down, across in PAIRS)
    features = np.empty(len(best), FEATURE)
    features["x"], features["y"] = x, y
    features["descriptor"] = np.packbits(first < second, axis=1)
    return features


def unpack(sample):
    return np.frombuffer(base64.b64decode(json.loads(sample)["features"]), FEATURE)


def match(some, others, max_bits=20):
    """Pairs each feature with the most similar of the others, if few of their bits differ."""
    differing = some["descriptor"][:, None] ^ others["descriptor"]
    distances = np.unpackbits(differing, axis=2).sum(axis=2)
    return [
        (feature, others[row.argmin()])
        for feature, row in zip(some, distances, strict=True)
        if np.any(row <= max_bits)
    ]


def main():
    import vsn  # here, so that the tenant can import the rest at home

    settings = json.loads(os.environ["VSN_SETTINGS"])
    send, size = settings.get("send", "features"), settings.get("size", (320, 240))
    if send not in ("features", "picture"):
        raise SystemExit(f'the setting `send` is "features" or "picture", not {send!r}')
    for number in itertools.count(1):
        started_at = time.monotonic()
        if send == "features":
            grey = np.asarray(vsn.read_sensor(size=size))
            features = find_features(grey, settings.get("count", 50))
            sent = json.dumps({"features": base64.b64encode(features.tobytes()).decode()})
            print(sent)
        else:
            sent = vsn.read_sensor(size=size, colour=True).jpeg(settings.get("quality", 75))
            vsn.send_file(f"picture-{number:06}.jpg", sent)
        # If the rate cannot carry that much in a period, the next picture waits.
        sending_s = 8 * (1.05 * len(sent) + 128) / float(os.environ["VSN_RATE_BPS"])
        next_at = started_at + max(settings.get("period_s", 5), sending_s)
        time.sleep(max(next_at - time.monotonic(), 0))


if __name__ == "__main__":
    main()
