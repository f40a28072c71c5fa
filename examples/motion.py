"""A visual sensor: for each picture, how bright it is and how much of it has changed.

It sends the first picture as a PNG, and then those with motion, as far as its rate carries them.
Settings: `period_s`; `threshold`, the share of a picture that must change.
"""

import itertools
import json
import os
import time

import vsn

GRID = (32, 24)  # pixels compared
CHANGE = 24  # of 255; less is noise
FILE_SHARE = 0.5  # of the rate; the rest is for the samples


def shrink(picture: vsn.Picture) -> list[int]:
    across, down = GRID
    rows = [y * picture.height // down * picture.width for y in range(down)]
    columns = [x * picture.width // across for x in range(across)]
    return [picture.pixels[row + column] for row in rows for column in columns]


def main() -> None:
    settings = json.loads(os.environ["VSN_SETTINGS"])
    file_bytes_per_s = FILE_SHARE * float(os.environ["VSN_RATE_BPS"]) / 8
    before, clear_at = None, 0.0
    for number in itertools.count():
        picture = vsn.read_sensor()
        if not isinstance(picture, vsn.Picture):
            raise SystemExit(f"the sensor {os.environ['VSN_SENSOR']!r} is no camera")
        now = shrink(picture)
        changed = sum(abs(a - b) > CHANGE for a, b in zip(now, before or now, strict=True))
        sample = {"brightness": round(sum(now) / len(now)), "motion": round(changed / len(now), 3)}
        is_wanted = before is None or sample["motion"] >= settings.get("threshold", 0.01)
        if is_wanted and time.monotonic() >= clear_at:
            sample["file"], png = f"motion-{number:06}.png", picture.png()
            vsn.send_file(sample["file"], png)
            clear_at = time.monotonic() + len(png) / file_bytes_per_s
        print(json.dumps(sample), flush=True)
        before = now
        time.sleep(settings.get("period_s", 1))


if __name__ == "__main__":
    main()
